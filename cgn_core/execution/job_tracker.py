"""Tracking Slurm jobs from their submission to their confirmed end.

A job counts, against any limit on jobs, until its end is confirmed: Slurm shows it as COMPLETED, or
has accepted its cancellation and afterwards shows it as ended or not at all. So a job that merely
looks lost is cancelled before it is replaced, and Slurm cannot requeue it behind our back.
"""

import math
import threading
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from cgn_core.execution import slurm
from cgn_core.execution.cluster_settings import Options
from cgn_core.execution.slurm import UNKNOWN, JobId, JobState, SlurmError

_REQUEUE_SECONDS = 3  # for which a job that is being requeued may look ended
_LATE_SUBMISSION_SECONDS = 60  # for which a busy controller may still act on a request
_CLAIM_SECONDS = 10  # for which an unknown job may be one whose sbatch has yet to return
_EXIT_SECONDS = 30  # that a job gets to end by itself after its work
_QUIET_SECONDS = 30  # trouble that lasts longer is reported
_CLOSING_ATTEMPTS = 3


@dataclass(eq=False)
class TrackedJob:
    id: JobId | None  # None if sbatch failed
    submitted: float
    error: SlurmError | None = None  # of sbatch
    state: JobState | None = None  # at the last look; None if Slurm did not answer
    end: str | None = None  # its last state, once that is confirmed
    looks_ended_since: float = math.inf
    cancel_at: float = math.inf
    is_cancelled: bool = False  # scancel has succeeded
    # Slurm did not show it even just after its submission, so its absence proves nothing.
    is_invisible: bool = False

    @property
    def is_stopping(self) -> bool:
        return self.state is not None and (self.state.has_ended or self.state.name == "COMPLETING")


class JobTracker:
    """The jobs of one submitter. `now` is always a time of one monotonic clock."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.label = f"cgn-{uuid.uuid4().hex}"  # in each job's comment or name
        self.jobs: list[TrackedJob] = []  # whose end is not confirmed
        self._say, self._said = say, set[str]()
        self._lock = threading.RLock()
        self._clusters: set[str] = set()  # where any job has gone
        self._expects_strays = self._is_closed = False
        self._failing_since: dict[str, float] = {}  # by command

    def submit(self, options: Options, lines: Iterable[str], now: float) -> TrackedJob:
        """Submit a job. If sbatch fails, the job has an `error`."""
        with self._lock:
            if self._is_closed:
                return TrackedJob(None, now, SlurmError("the study has ended"), end="refused")
            self._clusters.update(slurm.chosen_clusters().split(","))
            try:
                return self.add(slurm.submit({**options, "comment": self.label}, lines), now)
            except SlurmError as error:
                return self.add_failure(error, now)

    def add(self, job_id: JobId, now: float) -> TrackedJob:
        """Track a job that has just been submitted."""
        with self._lock:
            for stray in [own for own in self.jobs if own.id == job_id]:  # it was none after all
                stray.id = stray.state = None
            job = TrackedJob(job_id, now)
            self.jobs = [own for own in self.jobs if own.id or own.error] + [job]
            self._clusters.add(job_id.cluster)
            self._look_at(job_id.cluster, [job], now)
            job.is_invisible = job.state == UNKNOWN
            return job

    def add_failure(self, error: SlurmError, now: float) -> TrackedJob:
        """Track a failed submission. If its job may exist, that is searched for and cancelled."""
        with self._lock:
            job = TrackedJob(None, now, error)
            self._expects_strays = True
            self._clusters.update(slurm.chosen_clusters().split(","))
            if error.may_have_submitted:
                self.jobs.append(job)
            else:
                job.end = "refused"
            return job

    def cancel(self, jobs: Iterable[TrackedJob], now: float) -> None:
        """Cancel jobs now, and again at each review until they have ended."""
        with self._lock:
            jobs = list(jobs)
            for job in jobs:
                job.cancel_at = min(job.cancel_at, now)
            self._scancel(jobs, now)

    def finish(self, job: TrackedJob, now: float) -> None:
        """Note that a job's work is known to be over. It is cancelled if it lingers."""
        with self._lock:
            job.is_invisible, job.cancel_at = False, min(job.cancel_at, now + _EXIT_SECONDS)

    def review(self, now: float) -> None:
        """Update each job's `state`, cancel those that are lost, and set `end` where confirmed."""
        with self._lock:
            if not self.jobs:
                return
            self._look(now)
            for job in self.jobs:
                if now - job.looks_ended_since >= _REQUEUE_SECONDS and not job.is_invisible:
                    job.cancel_at = min(job.cancel_at, now)
            due = [job for job in self.jobs if job.cancel_at <= now]
            if self._scancel(
                [job for job in due if not (job.is_cancelled and job.is_stopping)], now
            ):
                self._look(now)
            for job in self.jobs:
                self._report_trouble(job, now)

    def close(self, now: float) -> None:
        """Cancel every job, and name those that may be left."""
        with self._lock:
            self._is_closed = self._expects_strays = True
            left = self.jobs
            for _ in range(_CLOSING_ATTEMPTS):
                self.cancel(left, now)
                self._look(now)
                if not (left := [job for job in self.jobs if _may_be_left(job)]):
                    return
            for cluster, numbers in _by_cluster(left).items():
                command = " ".join(
                    ["scancel", *[f"--clusters={cluster}"] * bool(cluster), *numbers]
                )
                self._say_once(
                    command, f"Slurm has not confirmed the end of some jobs. Run `{command}`."
                )
            if any(job.id is None for job in left):
                self._say_once(
                    "late",
                    "sbatch lost its answer, so a job may be left. Cancel any with the name or "
                    f"comment {self.label} in `squeue --me -o '%i %j %k'`.",
                )

    def _look(self, now: float) -> None:
        listings = [
            self._look_at(cluster, [j for j in self.jobs if j.id and j.id.cluster == cluster], now)
            for cluster in sorted(self._clusters)
        ]
        for listing in listings:
            self._adopt_strays(listing or {}, now)
        overdue = [
            job
            for job in self.jobs
            if job.id is None and now - job.submitted >= _LATE_SUBMISSION_SECONDS
        ]
        if overdue and self._search_for_strays(now, is_listed=None not in listings):
            for job in overdue:
                job.end = "refused" if job.id is None else None
        for job in self.jobs:
            if job.state and job.state.has_ended and not job.is_invisible:
                is_confirmed = job.is_cancelled or job.state.name == "COMPLETED"
                job.end = job.state.name if is_confirmed else None
        self.jobs = [job for job in self.jobs if not job.end]

    def _look_at(
        self, cluster: str, jobs: list[TrackedJob], now: float
    ) -> dict[JobId, JobState] | None:
        """Update the jobs' states, and return squeue's listing unless it failed."""
        try:
            listing = slurm.list_jobs(cluster)
            self._failing_since.pop(f"squeue {cluster}", None)
        except SlurmError as error:
            listing = None
            self._note_failure(f"squeue {cluster}", error, now)
        scontrol_answers = True
        for job in jobs:
            assert job.id is not None
            job.state = None if listing is None else listing.get(job.id, UNKNOWN)
            if job.state in (None, UNKNOWN) and scontrol_answers:
                try:
                    job.state = slurm.show_job(job.id)
                except SlurmError:
                    scontrol_answers = False
                if listing is not None and job.state != UNKNOWN:
                    self._say_once(
                        "unlisted", f"squeue does not list job {job.id}, so scontrol is asked."
                    )
            if job.state is not None:
                job.is_invisible &= job.state == UNKNOWN
                since = min(job.looks_ended_since, now)
                job.looks_ended_since = since if job.state.has_ended else math.inf
        return listing

    def _search_for_strays(self, now: float, is_listed: bool) -> bool:
        """Look for strays that squeue may hide, and return whether either command has answered."""
        with suppress(SlurmError):
            for cluster in sorted(self._clusters):
                self._adopt_strays(slurm.show_jobs(cluster), now)
            return True
        return is_listed

    def _adopt_strays(self, listing: dict[JobId, JobState], now: float) -> None:
        """Track, in order to cancel them, jobs with our label whose numbers we were not told."""
        # By number alone, as this machine's cluster may be listed under its name too.
        known = {job.id.number for job in self.jobs if job.id}
        for job_id, state in listing.items() if self._expects_strays else ():
            if self.label in state.labels and job_id.number not in known and not state.has_ended:
                job = next((own for own in self.jobs if own.id is None), None)
                if job is None:
                    self.jobs.append(job := TrackedJob(None, now))
                job.id, job.state, job.cancel_at = job_id, state, now + _CLAIM_SECONDS
                self._clusters.add(job_id.cluster)
                if job.error:
                    self._say(f"sbatch failed but did submit job {job_id}, which is cancelled.")

    def _scancel(self, jobs: list[TrackedJob], now: float) -> bool:
        """Return whether any cancellation was accepted."""
        is_accepted = False
        for cluster, numbers in _by_cluster(jobs).items():
            try:
                slurm.cancel(numbers, cluster)
            except SlurmError as error:
                self._note_failure(f"scancel {cluster}", error, now)
                continue
            self._failing_since.pop(f"scancel {cluster}", None)
            is_accepted = True
            for job in jobs:
                job.is_cancelled |= job.id is not None and job.id.cluster == cluster
        return is_accepted

    def _note_failure(self, command: str, error: SlurmError, now: float) -> None:
        if now - self._failing_since.setdefault(command, now) >= _QUIET_SECONDS:
            self._say_once(
                command,
                f"{command.split()[0]} keeps failing ({error}). No job is replaced until its end "
                "is confirmed.",
            )

    def _report_trouble(self, job: TrackedJob, now: float) -> None:
        if job.is_invisible:
            if now - job.submitted >= _QUIET_SECONDS:
                self._say_once(
                    "invisible",
                    f"Slurm accepted job {job.id}, but neither squeue nor scontrol has ever shown "
                    "it. Such jobs count as running. Is sbatch sending them to another cluster?",
                )
        elif job.is_cancelled and job.state and now - job.cancel_at >= 2 * _QUIET_SECONDS:
            self._say_once(
                f"lingering {job.id}",
                f"Slurm job {job.id} was cancelled but is still {job.state.name}, perhaps on a "
                "node that does not answer. It counts until it has ended.",
            )

    def _say_once(self, subject: str, text: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            self._say(text)


def _by_cluster(jobs: Iterable[TrackedJob]) -> dict[str, list[str]]:
    numbers: dict[str, list[str]] = {}
    for job in jobs:
        if job.id and not job.end:
            numbers.setdefault(job.id.cluster, []).append(job.id.number)
    return numbers


def _may_be_left(job: TrackedJob) -> bool:
    return job.is_invisible or not (job.is_cancelled and job.is_stopping)
