"""Timing, tables, and putting them into the docs."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import cgn_core as cgn

ROOT = Path(__file__).parents[1]
PROBLEMS = ROOT / "config/problems"
REFERENCE = ROOT.parent / "shared/reference"
SOLVED = 0.0364  # the SSR of a solution of pbpk_multidose


def example(name: str) -> cgn.Problem:
    return cgn.load_problem(PROBLEMS / f"{name}.yaml")


def petab_file(name: str) -> Path | None:
    return next(REFERENCE.glob(f"petab_benchmarks/{name}*/*.yaml"), None)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least seconds over the repeats, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def in_process(*command: object, cwd: Path | str = ROOT) -> tuple[float, float, str]:
    """Seconds, peak memory in GB, and output."""
    result = subprocess.run(
        [sys.executable, "-I", ROOT / "benchmarks/launcher.py", *map(str, command)],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    if result.returncode:
        raise RuntimeError(result.stdout)
    output, last = result.stdout.rstrip().rsplit("\n", 1)
    seconds, kilobytes = map(float, last.split())
    return seconds, kilobytes * 1024 / 1e9, output


def solutions(run: xr.Dataset, threshold: float, evaluations: float = np.inf) -> int:
    affordable = run["evaluations"].values <= evaluations
    return int((run["objective"].values[affordable][-1] <= threshold).sum())


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(page: str, section: str, text: str) -> None:
    """Replace what stands between the section's two comments."""
    print(f"\n{section}\n\n{text}", flush=True)
    path = ROOT / "docs" / page
    marked = re.compile(rf"(?<=<!-- {section} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    path.write_text(marked.sub(lambda _: f"{text}\n", path.read_text(), count=1))
