"""What a run's Slurm job asks for, at each attempt."""

import re
import shlex
from functools import cache
from typing import Any

from cgn_core.execution import slurm
from cgn_core.execution.cluster_settings import ClusterSettings, Options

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
