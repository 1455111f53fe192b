"""A process that holds a lock."""

import subprocess
import sys
from contextlib import contextmanager

# As on another node: it has another name, and no `flock` of its own is seen here.
HOLDER = """
import fcntl, pathlib, socket, sys
socket.gethostname = lambda: sys.argv[2] or socket.os.uname().nodename
fcntl.flock = lambda *_: None
from cgn_core.storage import locks
locks.LEASE_SECONDS = float(sys.argv[3])
with locks.locked(pathlib.Path(sys.argv[1]), ""):
    print(flush=True)
    input()
"""


@contextmanager
def lock_holder(path, host, lease_seconds):
    arguments = [sys.executable, "-c", HOLDER, path, host, str(lease_seconds)]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        try:
            yield process
        finally:
            process.kill()
