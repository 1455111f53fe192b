"""Watching a run's pending Slurm job, in case it waits for what will never come."""

import logging
import re
import time

from cgn_core.execution import slurm
from cgn_core.execution.job_tracker import TrackedJob

log = logging.getLogger(__name__)
_WORTH_A_WORD_SECONDS = 60
_ORDINARY_WAITS = ("None", "Priority", "Resources", "BeginTime", "")
_TOO_LONG = re.compile("PartitionTimeLimit|MaxWallDurationPerJob")


class Lookout:
    def __init__(self, job: TrackedJob, minutes: int, least_minutes: int) -> None:
        self.job, self._minutes, self._least_minutes = job, minutes, least_minutes
        self._began, self._said = time.monotonic(), set[str]()

    def attend(self) -> None:
        """Shorten a job that is too long to start, or else say why Slurm holds it back."""
        job, state = self.job.id, self.job.state
        if not job or not state or state.name != "PENDING" or state.reason in _ORDINARY_WAITS:
            return
        reason = state.reason
        # Most sites accept a job that is too long for them, and never start it.
        if _TOO_LONG.search(reason) and self._minutes > self._least_minutes:
            self._minutes = max(self._minutes // 2, self._least_minutes)
            slurm.shorten(job, self._minutes)
        elif time.monotonic() - self._began > _WORTH_A_WORD_SECONDS and reason not in self._said:
            self._said.add(reason)
            log.warning("Slurm holds job %s back: %s.", job, reason)
