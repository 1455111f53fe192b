"""Workers as Slurm jobs: as many as there is work for, and others in place of those that are lost.

A `JobTracker` says which jobs exist. Dask's adaptive scaling goes by the workers that have
connected, so it never replaces a job that has several, or one that died before it had any.
"""

import math
import shlex
import sys
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from cgn_core.errors import RunError
from cgn_core.execution import slurm
from cgn_core.execution.cluster_settings import ClusterSettings, Keys
from cgn_core.execution.job_tracker import JobTracker, TrackedJob
from cgn_core.execution.site_setup import script_lines

WORKER_JOB_NAME = "cgn-worker"
NO_DASHBOARD = "127.0.0.1:0"  # Dask opens an HTTP port regardless
# In seconds: how long tasks queue before the jobs are doubled, and how long a job may be spare.
_BACKLOG, _SPARE = 10, 60
_BETWEEN_LISTINGS, _WORTH_A_WORD, _LONGEST_PAUSE = 5, 20, 300
# How long a running job may be without a worker: before its first, and after its last.
_TO_CONNECT, _TO_RETURN = 600, 30
_TRIALS = 3


class Load(NamedTuple):
    """What the scheduler has."""

    tasks: int  # that have not ended
    workers: dict[str, int]  # by name: its tasks
    results: int = 0  # that there have ever been


@dataclass
class _Job:
    tracked: TrackedJob
    began: float | None = None  # since when it is running
    connected: float | None = None  # when it last had a worker
    is_dismissed: bool = False
    results: int | None = None  # that there had been when it was first given a task


class Demand:
    """One job as soon as there is work, and twice as many whenever tasks have kept queueing."""

    def __init__(self, cores: int, minimum: int, maximum: int) -> None:
        self._cores, self._minimum, self._maximum = cores, minimum, maximum
        self._recent: deque[tuple[float, int]] = deque()
        self._allowed, self._since = 1, -math.inf

    def jobs(self, tasks: int, now: float) -> int:
        self._recent.append((now, tasks))
        while self._recent[0][0] < now - _SPARE:
            self._recent.popleft()
        useful = math.ceil(max(count for _, count in self._recent) / self._cores)
        self._allowed = max(1, self._minimum, min(self._allowed, useful))
        lately = [count for moment, count in self._recent if moment > now - _BACKLOG]
        if not useful or self._since == -math.inf:
            self._since = now
        queued = sum(count > self._allowed * self._cores for count in lately)
        if now - self._since >= _BACKLOG and queued > len(lately) / 2:
            self._allowed, self._since = min(2 * self._allowed, self._maximum), now
        return max(self._minimum, min(self._allowed, useful, self._maximum))


class Staff:
    def __init__(
        self,
        settings: ClusterSettings,
        address: str,
        keys: Keys,
        logs: Path,
        say: Callable[[str], None],
    ) -> None:
        workers, self._logs, self._say = settings.workers, logs, say
        self._demand = Demand(workers.cores, workers.minimum, workers.maximum)
        output = str(logs).replace("%", "%%") + f"/{WORKER_JOB_NAME}-%j.log"
        # Slurm holds a requeued job back for two minutes, whereas a new one may start at once.
        self._options = {"no-requeue": True} | settings.sbatch_options(workers)
        self._options |= {"job-name": WORKER_JOB_NAME, "output": output}
        self._script = _script(settings, address, keys)
        self._lifetime = 60 * workers.minutes
        self._tracker, self._maximum = JobTracker(say), workers.maximum
        self._jobs: dict[slurm.JobId, _Job] = {}
        self._listed = self._paused_until = -math.inf
        self._failures, self._said = 0, set[str]()

    def check(self) -> None:
        for _ in range(_TRIALS):
            if (refusal := slurm.objection(self._options)) is None or refusal.may_pass:
                return
            time.sleep(0.5)
        raise RunError(
            f"No worker can start, as Slurm refuses its job: {refusal}. Check config/cluster.yaml."
        )

    def attend(self, load: Load, now: float) -> None:
        busy: dict[str, int] = {}
        for name, tasks in load.workers.items():
            number = name.split("-")[0]
            busy[number] = busy.get(number, 0) + tasks
        for job_id, job in self._jobs.items():
            if job_id.number in busy:
                if job.connected is None:
                    self._failures = 0
                job.connected = now
                if busy[job_id.number] and job.results is None:
                    job.results = load.results
        if now - self._listed >= _BETWEEN_LISTINGS:
            self._review(load, now)
        wanted = self._demand.jobs(load.tasks, now)
        serving = {job_id: job for job_id, job in self._jobs.items() if not job.is_dismissed}
        if len(serving) > wanted:
            idle = [job for job_id, job in serving.items() if not busy.get(job_id.number)]
            idle.sort(key=lambda job: job.began is not None)
            self._dismiss(idle[: len(serving) - wanted], now)
        elif len(serving) < wanted and len(self._tracker.jobs) < self._maximum:
            self._hire(now)

    def close(self) -> None:
        self._tracker.close(self._listed)

    def _hire(self, now: float) -> None:
        if now < self._paused_until:
            return
        job = self._tracker.submit(self._options, self._script, now)
        if job.id:
            self._jobs[job.id] = _Job(job)
        else:
            self._fail(now, f"Slurm refused a worker's job: {job.error}.")

    def _dismiss(self, jobs: list[_Job], now: float) -> None:
        self._tracker.cancel([job.tracked for job in jobs], now)
        for job in jobs:
            job.is_dismissed = True

    def _review(self, load: Load, now: float) -> None:
        self._listed = now
        self._tracker.review(now)
        for job_id, job in list(self._jobs.items()):
            state = job.tracked.state
            if state is not None:
                job.began = (job.began or now) if state.name == "RUNNING" else None
            if job.tracked.end:
                del self._jobs[job_id]
            elif not _is_empty(job, now):
                is_waiting = not load.workers and now - job.tracked.submitted > _WORTH_A_WORD
                if is_waiting and state and state.name != "RUNNING" and not job.tracked.is_stopping:
                    self._say_once(
                        "No Dask worker has come yet: its Slurm job is "
                        f"{state.name} ({state.reason})."
                    )
                continue
            self._tracker.finish(job.tracked, now)
            if not job.is_dismissed:
                self._dismiss([job], now)
                self._report_loss(job_id, job, load, now)

    def _report_loss(self, job_id: slurm.JobId, job: _Job, load: Load, now: float) -> None:
        is_old = now - job.tracked.submitted > self._lifetime / 2
        if job.connected is None:
            self._fail(now, f"A worker's job ended before it connected{self._why(job_id.number)}")
        elif job.results == load.results and is_old:
            self._say_once(
                "A worker's job has ended with no task finished. If one evaluation takes "
                "longer than `workers.minutes`, it never will be: raise that."
            )
        elif job.tracked.end != "COMPLETED" and not is_old:
            fate = job.tracked.end or "without workers, and is cancelled"
            self._say(f"The workers' job {job_id} is {fate}. Its tasks go to other workers.")

    def _why(self, number: str) -> str:
        try:
            text = (self._logs / f"{WORKER_JOB_NAME}-{number}.log").read_text(errors="replace")
        except OSError:
            return "."
        last_words = text.strip().rpartition("\n")[2][-200:]
        return f". Its log, in {self._logs}, ends: {last_words}"

    def _fail(self, now: float, text: str) -> None:
        """Said ever more rarely, as another job is tried ever more rarely."""
        self._failures += 1
        self._paused_until = now + min(2.0 ** min(self._failures, 20), _LONGEST_PAUSE)
        if self._failures.bit_count() == 1:
            self._say(f"{text} Another will be tried.")

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._say(text)


def _is_empty(job: _Job, now: float) -> bool:
    """Whether it has been without a worker for too long: since it began, or since its last."""
    if job.connected is not None:
        return now - job.connected > _TO_RETURN
    return job.began is not None and now - job.began > _TO_CONNECT


def _script(settings: ClusterSettings, address: str, keys: Keys) -> list[str]:
    lifetime = 60 * settings.workers.minutes
    margin = min(300, lifetime / 5)  # workers retire in good time, and not all at once
    options = {
        "nworkers": settings.workers.cores,
        "nthreads": 1,
        # Slurm enforces the memory. At Dask's own limit a worker would pause, and never recover.
        "memory-limit": 0,
        "lifetime": f"{lifetime - 1.5 * margin:.0f}s",
        "lifetime-stagger": f"{margin / 2:.0f}s",
        "death-timeout": 60,
        "interface": settings.worker_interface or settings.interface,
        "dashboard-address": NO_DASHBOARD,
        "local-directory": Path(keys.key).parent,
        "protocol": "tls",
        "tls-ca-file": keys.ca,
        "tls-cert": keys.certificate,
        "tls-key": keys.key,
    }
    command = [sys.executable, "-P", "-m", "cgn_core.execution.worker", address, "--no-dashboard"]
    command += [f"--{name}={value}" for name, value in options.items() if value is not None]
    return [
        *script_lines(settings.worker_setup),
        "export OMP_NUM_THREADS=1",
        f'exec {shlex.join(command)} --name "$SLURM_JOB_ID-worker"',
    ]
