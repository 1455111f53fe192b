"""Workers as Slurm jobs: as many as there is work for, and others in place of those that are lost.

Slurm's own list says which jobs exist. Dask's adaptive scaling goes by the workers that have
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
    submitted: float
    began: float | None = None
    connected: float | None = None  # when it last had a worker
    is_running: bool = False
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
        self._options = settings.sbatch_options(workers)
        self._options |= {"job-name": WORKER_JOB_NAME, "output": output}
        self._script = _script(settings, address, keys)
        self._lifetime = 60 * workers.minutes
        self._jobs: dict[str, _Job] = {}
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
        for number in busy.keys() & self._jobs.keys():
            if self._jobs[number].connected is None:
                self._failures = 0
            self._jobs[number].connected = now
            if busy[number] and self._jobs[number].results is None:
                self._jobs[number].results = load.results
        if self._jobs and now - self._listed >= _BETWEEN_LISTINGS:
            self._review(load, now)
        wanted = self._demand.jobs(load.tasks, now)
        if len(self._jobs) < wanted and now >= self._paused_until:
            self._hire(now)
        elif len(self._jobs) > wanted:
            idle = [number for number in self._jobs if not busy.get(number)]
            idle.sort(key=lambda number: self._jobs[number].is_running)
            self._dismiss(idle[: len(self._jobs) - wanted])

    def close(self) -> None:
        for _ in range(_TRIALS):
            self._dismiss(list(self._jobs))

    def _hire(self, now: float) -> None:
        try:
            self._jobs[slurm.submit(self._options, self._script)] = _Job(now)
        except slurm.SlurmError as refusal:
            self._fail(now, f"Slurm refused a worker's job: {refusal}.")

    def _dismiss(self, numbers: list[str]) -> None:
        if slurm.cancel(numbers):
            for number in numbers:
                del self._jobs[number]

    def _review(self, load: Load, now: float) -> None:
        self._listed, states = now, slurm.job_states()
        for number, job in list(self._jobs.items()) if states is not None else []:
            state = (states or {}).get(number)
            job.is_running = state is not None and state.name == "RUNNING"
            job.began = (job.began or now) if job.is_running else None
            if state is None or state.has_ended or _is_empty(job, now):
                slurm.cancel([number] if state else [])  # or Slurm might requeue it
                del self._jobs[number]
                if job.connected is None:
                    self._fail(now, f"A worker's job ended before it connected{self._why(number)}")
                elif job.results == load.results and now - job.submitted > self._lifetime / 2:
                    self._say_once(
                        "A worker's job has ended with no task finished. If one evaluation takes "
                        "longer than `workers.minutes`, it never will be: raise that."
                    )
            elif not job.is_running and not load.workers and now - job.submitted > _WORTH_A_WORD:
                self._say_once(
                    f"No Dask worker has come yet: its Slurm job is {state.name} ({state.reason})."
                )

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
    """Whether it runs, and has gone without a worker for too long."""
    if job.began is None:
        return False
    if job.connected is None or job.connected < job.began - _BETWEEN_LISTINGS:
        return now - job.began > _TO_CONNECT
    return now - job.connected > _TO_RETURN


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
