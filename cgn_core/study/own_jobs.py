"""Slurm jobs for work that Snakemake does not submit itself."""

import shlex
import threading
import time
import uuid
from pathlib import Path

from cgn_core.errors import RunError
from cgn_core.execution import slurm
from cgn_core.study.jobs import job_command
from cgn_core.study.lookout import Lookout
from cgn_core.study.orders import Places
from cgn_core.study.run_options import RunOptions

_LOOK_SECONDS, _LISTING_SECONDS = 0.5, 10


class OwnJobs:
    def __init__(self, places: Places, options: RunOptions, at_once: int) -> None:
        self._places, self._options = places, options
        self.free = threading.Semaphore(at_once)
        self._running: set[str] = set()
        self._closed = threading.Event()

    def run(self, arguments: list[str], log: Path, attempt: int) -> int:
        """Submit `study.jobs` and wait for its exit status."""
        status = (self._places.private / f"status-{uuid.uuid4().hex}").absolute()
        command = shlex.join(job_command(*arguments))
        output = str(log.absolute()).replace("%", "%%")
        options = self._options.for_attempt(attempt)
        options = options | {"job-name": "cgn-run", "output": output, "open-mode": "append"}
        log.parent.mkdir(parents=True, exist_ok=True)
        number = slurm.submit(options, [command, f"echo $? > {shlex.quote(str(status))}"])
        self._running.add(number)
        first_minutes = int(self._options.for_attempt(1)["time"])
        try:
            return self._wait(Lookout(number, int(options["time"]), first_minutes), status)
        finally:
            slurm.cancel([number] * (not status.exists()))
            self._running.discard(number)

    def close(self) -> None:
        self._closed.set()
        slurm.cancel(list(self._running))

    def _wait(self, lookout: Lookout, status: Path) -> int:
        listed, loss = time.monotonic(), None
        while not self._closed.wait(_LOOK_SECONDS):
            if status.exists() and (text := status.read_text().strip()):
                return int(text)
            if loss:
                raise RunError(f"its Slurm job is {loss}, and gave no result.")
            if time.monotonic() - listed > _LISTING_SECONDS:
                listed, states = time.monotonic(), slurm.job_states()
                loss = None if states is None else lookout.loss(states)
        return 1
