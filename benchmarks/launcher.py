"""`launcher.py COMMAND...` runs it, and prints its seconds and peak kilobytes on a last line.

Linux starts a process's peak at its parent's, so the parent must be as small as this one.
"""

import os
import sys
import time

if __name__ == "__main__":
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
    print(f"\n{time.perf_counter() - started} {usage.ru_maxrss}")
    sys.exit(bool(status))
