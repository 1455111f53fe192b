"""The demo study with Dask, without it, and as plain calls in one process."""

import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.common import ROOT, in_process, table
from cgn_core.study import work
from cgn_core.study.connection import alone
from cgn_core.study.plan import Plan

_BIN = Path(sys.executable).parent
_SNAKEMAKE = [_BIN / "snakemake", "--profile", "profiles/local", "--cores", "2"]
_WAYS = {
    "with Dask": _SNAKEMAKE,
    "without (`mode: none`)": [*_SNAKEMAKE, "--config", "cluster={mode: none}"],
    "the same work in one process": ["env", f"PYTHONPATH={ROOT}", sys.executable, "-m", __name__],
}


def _in_one_process() -> None:
    plan = Plan([Path("config/config.yaml")], {}, Path())
    with alone():
        for name, planned in plan.problems.items():
            for order in planned.fits.values():
                work.fit(order)
            work.analyse(planned.order)
            if planned.design:
                work.JOBS["design"].work(planned.design)
            work.page(plan.page_order(name))
    work.index(plan.index_order())


def _cpu_seconds() -> float:
    """Of every process that has ended, with those that it started."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure() -> str:
    found = {}
    for label, command in _WAYS.items():
        with tempfile.TemporaryDirectory() as directory:
            in_process(_BIN / "cgn", "init", directory)
            before = _cpu_seconds()
            found[label] = (in_process(*command, cwd=directory)[0], _cpu_seconds() - before)
    least = found["the same work in one process"][1]
    rows = [[label, seconds, cpu, f"{cpu / least:.2f}x"] for label, (seconds, cpu) in found.items()]
    return table(["the demo", "seconds", "CPU seconds", "against one process"], rows)


if __name__ == "__main__":
    _in_one_process()
