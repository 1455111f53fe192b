"""Following a run's Slurm job: whether it is lost, or waits for what will never come."""

import logging
import re
import time

from cgn_core.execution import slurm

log = logging.getLogger(__name__)
_WORTH_A_WORD_SECONDS = 60
_SIGHTINGS = 2  # a job that is requeued may look ended for a moment
_ORDINARY_WAITS = ("None", "Priority", "Resources", "BeginTime", "")
_TOO_LONG = re.compile("PartitionTimeLimit|MaxWallDurationPerJob")


class Lookout:
    def __init__(self, number: str, minutes: int, least_minutes: int) -> None:
        self._number, self._minutes, self._least_minutes = number, minutes, least_minutes
        self._ended, self._began, self._said = 0, time.monotonic(), set[str]()

    def loss(self, states: dict[str, slurm.JobState]) -> str | None:
        """What became of the job, if it has ended for good."""
        state = states.get(self._number)
        self._ended = self._ended + 1 if state is None or state.has_ended else 0
        if self._ended >= _SIGHTINGS:
            return state.name if state else "no longer known to Slurm"
        if state and state.name == "PENDING" and state.reason not in _ORDINARY_WAITS:
            self._attend(state.reason)
        return None

    def _attend(self, reason: str) -> None:
        # Most sites accept a job that is too long for them, and never start it.
        if _TOO_LONG.search(reason) and self._minutes > self._least_minutes:
            self._minutes = max(self._minutes // 2, self._least_minutes)
            slurm.shorten(self._number, self._minutes)
        elif time.monotonic() - self._began > _WORTH_A_WORD_SECONDS and reason not in self._said:
            self._said.add(reason)
            log.warning("Slurm holds job %s back: %s.", self._number, reason)
