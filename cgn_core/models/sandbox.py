"""A function in a child process, so that a hang or a crash costs only the call that caused it."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import weakref
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

import cloudpickle

from cgn_core.errors import InputError
from cgn_core.models.outcomes import Cause

_PR_SET_PDEATHSIG = 1
IS_AVAILABLE = os.name == "posix"  # Windows cannot hand a child the connection in this way


class CallFailedError(Exception):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(cause, message)
        self.cause, self.message = cause, message


def end_process_group(process: "subprocess.Popen[bytes]") -> None:
    """Kill a process that leads its own session, with all that it started."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()


def describe_exit(status: int) -> str:
    return f"killed by signal {-status}" if status < 0 else f"exit status {status}"


class Sandbox:
    """`build` runs once in each child, free of the time-out, and returns the function to call."""

    def __init__(self, build: Callable[[], Callable[[Any], Any]], timeout: float | None) -> None:
        self._build, self._timeout = build, timeout
        self._start()

    def __call__(self, argument: Any) -> Any:
        if self._process.poll() is not None:
            self._start()
        try:
            self._connection.send(argument)
            return self._receive(self._timeout)
        except KeyboardInterrupt:
            self._stop()
            raise

    def _start(self) -> None:
        self._connection, theirs = Pipe()
        # A site's set-up may have added to PYTHONPATH since this process began.
        paths = [*sys.path, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                start_new_session=True,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, paths))},
            )
        self._stop = weakref.finalize(self, end_process_group, self._process)
        self._connection.send_bytes(cloudpickle.dumps(self._build))
        try:
            self._receive(None)
        except CallFailedError as failure:
            raise InputError(f"the model could not be loaded: {failure.message}") from None

    def _receive(self, timeout: float | None) -> Any:
        try:
            if not self._connection.poll(timeout):
                self._stop()
                raise CallFailedError(Cause.TIMED_OUT, f"no answer within {timeout:g} s")
            answer = self._connection.recv()
        except (EOFError, OSError):
            self._stop()
            raise CallFailedError(Cause.CRASHED, describe_exit(self._process.returncode)) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


def _serve(connection: Connection) -> None:
    if sys.platform == "linux":  # die with the parent, even while stuck in native code
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # Programs that the model starts must not hold the line open after a crash.
    os.set_inheritable(connection.fileno(), False)
    try:
        function = cloudpickle.loads(connection.recv_bytes())()
    except InputError as error:
        connection.send(error)
        return
    connection.send(None)
    while True:
        argument = connection.recv()
        try:
            connection.send(function(argument))
        except CallFailedError as failure:
            connection.send(failure)


if __name__ == "__main__":
    # By its proper name, so that the error class is the one that the parent knows.
    from cgn_core.models.sandbox import _serve as serve

    with contextlib.suppress(EOFError, OSError):
        serve(Connection(int(sys.argv[1])))
