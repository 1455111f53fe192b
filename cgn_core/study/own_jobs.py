"""Slurm jobs for work that Snakemake does not submit itself, and the options of all runs."""

import re
import shlex
import threading
import time
import uuid
from functools import cache
from pathlib import Path
from typing import Any

from cgn_core.errors import RunError
from cgn_core.execution import slurm
from cgn_core.execution.cluster_settings import ClusterSettings, Options
from cgn_core.study.jobs import job_command
from cgn_core.study.lookout import Lookout
from cgn_core.study.orders import Places

_LOOK_SECONDS, _LISTING_SECONDS = 0.5, 10
# Snakemake's names for the options that its plugin takes in no other way.
_RESOURCES = {
    "account": "slurm_account",
    "partition": "slurm_partition",
    "qos": "qos",
    "constraint": "constraint",
    "gres": "gres",
}
_SIZES = {"time": "runtime", "mem": "mem_mb", "mem-per-cpu": "mem_mb_per_cpu"}


class RunOptions:
    """Each attempt gets twice the time and memory of the last, as far as Slurm accepts that."""

    def __init__(self, settings: ClusterSettings, asks_slurm: bool) -> None:
        self._settings, self._asks_slurm = settings, asks_slurm
        self.for_attempt = cache(self._for_attempt)

    def _for_attempt(self, attempt: int) -> Options:
        longer = larger = 1
        for _ in range(attempt - 1):
            longer *= 2 if self._accepts(2 * longer, larger) else 1
            larger *= 2 if self._accepts(longer, 2 * larger) else 1
        return self._scaled(longer, larger)

    def _scaled(self, longer: int, larger: int) -> Options:
        # A waiting worker goes before a waiting run.
        return {
            "nice": "1000",
            **self._settings.sbatch_options(self._settings.runs, longer, larger),
        }

    def _accepts(self, longer: int, larger: int) -> bool:
        return not self._asks_slurm or slurm.objection(self._scaled(longer, larger)) is None

    def resources(self) -> dict[str, Any]:
        """For Snakemake's rules."""
        options = self._scaled(1, 1)
        resources: dict[str, Any] = {"mem_mb": 0}  # in place of Snakemake's own default
        for name in _SIZES.keys() & options.keys():
            del options[name]
            resources[_SIZES[name]] = lambda _wildcards, attempt, name=name: int(
                self.for_attempt(attempt)[name]
            )
        for name in _RESOURCES.keys() & options.keys():
            resources[_RESOURCES[name]] = options.pop(name)
        if "gpus" in options:
            model, _, count = str(options.pop("gpus")).rpartition(":")
            resources |= {"gpu": int(count), **({"gpu_model": model} if model else {})}
        resources["cpus_per_task"] = int(options.pop("cpus-per-task"))
        return resources | {"slurm_extra": " ".join(map(_quoted, slurm.arguments(options)))}


def _quoted(argument: str) -> str:
    """The plugin takes `-J` anywhere for an option, as in `course-Jan`. The shell drops `''`."""
    return "''".join(map(shlex.quote, re.split(r"(?<=-)(?=J)", argument)))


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
