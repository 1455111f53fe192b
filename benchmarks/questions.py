"""`python -m benchmarks.questions [SECTION ...]`: variants, designs and replicates."""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import xarray as xr

import cgn_core as cgn
from benchmarks.common import PROBLEMS, REFERENCE, publish, table, timed
from cgn_core.cli.main import main
from cgn_core.files.documents import read_document

BIN = Path(sys.executable).parent
_OUTCOMES = 100
_BOSENTAN_TIMES = [0.083, 0.167, 0.333, 0.583, 1, 1.5, 2.5, 4, 6, 8, 10, 12, 24]


def _study(folder: Path, **config: Any) -> subprocess.Popen[bytes]:
    if not (folder / "Snakefile").exists():
        main(["init", str(folder)])
    (folder / "config/config.yaml").write_text(json.dumps(config))
    with (folder / "output.txt").open("w") as output:
        command = [BIN / "snakemake", "--profile", "profiles/local"]
        return subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)


def _ended(process: subprocess.Popen[bytes], folder: Path) -> None:
    if process.wait():
        raise RuntimeError((folder / "output.txt").read_text())


def bosentan(folder: Path) -> str:
    arms = {
        f"{name} mg arm": {
            "doses": [{"TIME": 0.08, "AMT": amount}],
            "samples": {"plasma": _BOSENTAN_TIMES},
        }
        for name, amount in (("750", 1359.656279), ("10", 18.12875))
    }
    variants = {
        "without_10": {"data": {"ignore": {"MG": 10}}, "candidates": arms},
        "without_10_and_50": {"data": {"ignore": {"MG": [10, 50]}}},
    }
    entry = {"file": str((REFERENCE / "drugs/bosentan.yaml").resolve()), "variants": variants}
    config = {"problems": {"bosentan": entry}, "solvers": ["search"], "analysis": {"level": 0.75}}
    _ended(_study(folder, study="paper", **config), folder)
    study, rows = cgn.open_study(folder / "results/paper"), []
    for name in ("bosentan", *(f"bosentan-{variant}" for variant in variants)):
        result = study.analysis(name)
        rows.append([f"`{name}`", *(_limits(result.sel(parameter=own)) for own in ("koff", "Kd"))])
        others = result.verdict.drop_sel(parameter=["koff", "Kd"])
        rows[-1].append(f"{int((others == 'identifiable').sum())} of {others.size}")
    design = study.design("bosentan-without_10").sel(parameter="koff")
    chances = [
        [own.candidate.item(), f"{own.closed:.2f} ± {own.closed_error:.2f}", int(own.outcomes)]
        for own in (design.sel(candidate=name) for name in design.candidate.values)
    ]
    verdicts = table(["problem", "koff", "Kd", "others identifiable"], rows)
    return (
        f"{verdicts}\n\n{table(['added to `without_10`', 'chance for koff', 'outcomes'], chances)}"
    )


def _limits(own: xr.Dataset) -> str:
    ends = (
        f"{end:.2g}" if np.isfinite(end) else "open" for end in (own.lower.values, own.upper.values)
    )
    return f"`{own.verdict.item()}`, {' to '.join(ends)}"


class _Case(NamedTuple):
    content: dict[str, Any]  # of the problem file, but for its data
    data: str
    added: str  # the candidate as rows of the data file, with {} for each value


def _cases() -> dict[str, _Case]:
    """The first two have simulated data."""
    concentrations = np.array([0.5, 1, 2, 3, 4, 5, 6, 8])
    effects = 11 * concentrations / (22 + concentrations) + 0.3 * np.random.default_rng(1).normal(
        size=8
    )
    emax = {
        "parameters": {"Emax": [2, 100], "EC50": [1, 300]},
        "equations": "y = Emax * C / (EC50 + C)",
        "observe": {"y": {"sd": 0.3}},
        "candidates": {"two samples at 16": {"set": {"C": 16}, "samples": {"y": [0, 0]}}},
    }
    times = np.array([0.5, 1, 2, 4, 6, 8, 12, 16])
    levels = 0.5 * np.exp(-0.2 * times + 0.1 * np.random.default_rng(2).normal(size=8))
    saturable = {
        "parameters": {"Vmax": [1, 3000], "Km": [0.1, 1000], "V": [2, 200]},
        "equations": "d/dt(a) = -Vmax * a / (Km * V + a)\nconc = a / V",
        "observe": {"conc": {"error": "log"}},
        "candidates": {"tenfold dose": {"doses": [{"AMT": 100}], "samples": {"conc": [1, 6, 16]}}},
    }
    oral = read_document(PROBLEMS / "bioavailability.yaml").content
    oral["candidates"] = {"intravenous dose": oral["candidates"]["intravenous dose"]}
    lines = (PROBLEMS / "theophylline.csv").read_text().splitlines()
    return {
        "Emax, far below its plateau": _Case(
            emax,
            "C,DV\n"
            + "".join(f"{c},{y:.3f}\n" for c, y in zip(concentrations, effects, strict=True)),
            "16,{}\n16,{}\n",
        ),
        "saturable elimination": _Case(
            saturable,
            "ID,TIME,AMT,DV\n1,0,10,\n"
            + "".join(f"1,{t},,{y:.4g}\n" for t, y in zip(times, levels, strict=True)),
            "2,0,100,\n2,1,,{}\n2,6,,{}\n2,16,,{}\n",
        ),
        "`bioavailability`": _Case(
            oral,
            f"{lines[0]},CMT\n" + "".join(f"{line},.\n" for line in lines[1:]),
            "2,0,200,.,central\n" + "".join(f"2,{t},.,{{}},.\n" for t in (0.25, 2, 8, 24)),
        ),
    }


def _by_rejection(
    problem: cgn.Problem, analysis: xr.Dataset, rng: np.random.Generator
) -> np.ndarray:
    """Truths that owe nothing to the design's own sampler."""
    parameters, found = problem.parameters, np.empty((0, len(problem.nominal)))
    limits = np.array([analysis.lower, analysis.upper])
    low, high = parameters.to_scaled(np.where(np.isfinite(limits), limits, parameters.range))
    while len(found) < _OUTCOMES:
        x = parameters.to_natural(rng.uniform(low, high, (50_000, len(low))))
        found = np.vstack([found, x[problem.objective(x) <= analysis.threshold]])
    return found[:_OUTCOMES]


def _calibration_rows(folder: Path, name: str, case: _Case) -> list[list[str]]:
    def loaded(data: str) -> cgn.Problem:
        (folder / "data.csv").write_text(data)
        (folder / "problem.yaml").write_text(json.dumps(case.content | {"data": "data.csv"}))
        return cgn.load_problem(folder / "problem.yaml")

    problem, rng = loaded(case.data), np.random.default_rng(7)
    analysis = cgn.analyse(problem, cgn.fit(problem))
    design = cgn.design(problem, analysis).isel(candidate=0)
    (output,), count = case.content["observe"].values(), case.added.count("{}")
    sd = output.get("sd") or np.sqrt(analysis.best_objective / (len(problem.observations) - 3))
    exact = loaded(case.data + case.added.format(*[1] * count)).predict(
        _by_rejection(problem, analysis, rng)
    )
    hits = []
    for seed, values in enumerate(exact[:, -count:]):
        errors = sd * rng.standard_normal(count)
        values = values * np.exp(errors) if output.get("error") == "log" else values + errors
        after = loaded(case.data + case.added.format(*values))
        hits.append(cgn.analyse(after, cgn.fit(after, seed=seed)).verdict == "identifiable")
    shares = zip(problem.parameter_names, design.closed.values, np.mean(hits, axis=0), strict=True)
    return [
        [name, design.candidate.item(), own, f"{closed:.2f}", f"{share:.2f}"]
        for (own, closed, share), now in zip(shares, analysis.verdict.values, strict=True)
        if now != "identifiable"
    ]


def calibration(folder: Path) -> str:
    rows = []
    for name, case in _cases().items():
        seconds, own = timed(lambda name=name, case=case: _calibration_rows(folder, name, case))
        print(own, f"{seconds:.0f} s", flush=True)
        rows += own
    return table(["problem", "candidate", "parameter", "`closed`", "share found"], rows)


def _watched(process: subprocess.Popen[bytes]) -> tuple[float, float]:
    """The Dask workers' CPU seconds, and the most memory in GB that all processes held."""
    root, seconds, peak = psutil.Process(process.pid), {}, 0
    while process.poll() is None:
        held = 0
        for each in [root, *root.children(recursive=True)]:
            try:
                held += each.memory_info().rss
                seconds[each.pid] = sum(each.cpu_times()[:2])
            except psutil.Error:
                continue
        peak = max(peak, held)
        time.sleep(1)
    return sum(sorted(seconds.values())[-len(os.sched_getaffinity(0)) :]), peak / 1e9


def replicates(folder: Path) -> str:
    rows, cores = [], len(os.sched_getaffinity(0))
    for count in (100, 1000):
        began, entry = time.perf_counter(), {"theophylline": {"replicates": count}}
        process = _study(folder, study=f"n{count}", problems=entry, solvers=["search"])
        working, memory = _watched(process)
        seconds = time.perf_counter() - began
        _ended(process, folder)
        results = folder / f"results/n{count}/theophylline"
        files = sum(path.is_file() for path in results.glob("replicates*/**/*"))
        rows.append([count, seconds, f"{working / cores / seconds:.0%}", memory, files])
    own = cgn.open_study(results.parent).replicates("theophylline")
    covered = ", ".join(f"{name} {share:.1%}" for name, share in own.coverage.to_series().items())
    header = ["replicates", "seconds", "cores busy in the workers", "GB, all processes", "files"]
    return f"{table(header, rows)}\n\nThe 95 % limits of the 1,000 hold the truth in: {covered}."


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sections = {own.__name__: own for own in (bosentan, calibration, replicates)}
    for section in sys.argv[1:] or sections:
        with tempfile.TemporaryDirectory() as scratch:
            publish("validation.md", section, sections[section](Path(scratch)))
