"""Slurm jobs for work that Snakemake does not submit itself."""

import logging
import math
import shlex
import threading
import time
import uuid
from pathlib import Path

from cgn_core.errors import RunError
from cgn_core.execution.job_tracker import JobTracker
from cgn_core.study.jobs import job_command
from cgn_core.study.lookout import Lookout
from cgn_core.study.orders import Places
from cgn_core.study.run_options import RunOptions

_LOOK_SECONDS, _LISTING_SECONDS = 0.5, 10
_FILE_LATENCY_SECONDS = 30  # until another node's file shows on a shared file system


class OwnJobs:
    def __init__(self, places: Places, options: RunOptions, at_once: int) -> None:
        self._places, self._options = places, options
        self.free = threading.Semaphore(at_once)
        self._tracker = JobTracker(logging.getLogger(__name__).warning)
        self._closed = threading.Event()

    def run(self, arguments: list[str], log: Path, attempt: int) -> int:
        """Submit `study.jobs` and wait for its exit status."""
        status = (self._places.private / f"status-{uuid.uuid4().hex}").absolute()
        command = shlex.join(job_command(*arguments))
        output = str(log.absolute()).replace("%", "%%")
        options = self._options.for_attempt(attempt)
        options = options | {"job-name": "cgn-run", "output": output, "open-mode": "append"}
        log.parent.mkdir(parents=True, exist_ok=True)
        script = [command, f"echo $? > {shlex.quote(str(status))}"]
        first_minutes = int(self._options.for_attempt(1)["time"])
        job = self._tracker.submit(options, script, time.monotonic())
        return self._wait(Lookout(job, int(options["time"]), first_minutes), status)

    def close(self) -> None:
        self._closed.set()
        self._tracker.close(time.monotonic())

    def _wait(self, lookout: Lookout, status: Path) -> int:
        job, listed, ended = lookout.job, time.monotonic(), math.inf
        while not self._closed.wait(_LOOK_SECONDS):
            now = time.monotonic()
            if status.exists() and (text := status.read_text().strip()):
                self._tracker.finish(job, now)
                return int(text)
            if job.end:
                ended = min(ended, now)
                if job.error or now - ended > _FILE_LATENCY_SECONDS:
                    raise job.error or RunError(f"its Slurm job is {job.end}, and gave no result.")
            elif now - listed > _LISTING_SECONDS:
                self._tracker.review(now)
                lookout.attend()
                listed = time.monotonic()
        return 1
