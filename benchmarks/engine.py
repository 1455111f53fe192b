"""Time per evaluation at equal error, on one core."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_features

from benchmarks.common import PROBLEMS, in_process, petab_file, table, timed
from benchmarks.peers import Case, Integrator, diffsol, road_runner, scipy_lsoda
from cgn_core.arrays import Floats
from cgn_core.simulation.options import OdeOptions

ERRORS = (1e-3, 1e-5, 1e-7)
_TOLERANCES = 10.0 ** -np.arange(2, 11.1, 0.5)
_TARGETS = {"AVX-512": ("x86-64-v4", "avx512vl"), "AVX2": ("x86-64-v3", "avx2")}
_PETAB = ("Boehm", "Crauste")
_PEERS = {
    "libRoadRunner": (road_runner, 100),
    "pydiffsol": (diffsol, 100),
    "SciPy": (scipy_lsoda, 8),
}
Trial = Callable[[float], tuple[float, Floats]]  # rtol -> seconds, predictions


def _ours(case: Case, x: Floats) -> Trial:
    model = case.problem.model

    def trial(rtol: float) -> tuple[float, Floats]:
        options = OdeOptions(rtol=rtol, atol=1e-3 * rtol)
        tuned = replace(model, simulator=replace(model.simulator, options=options))
        return timed(lambda: tuned.simulate(x).prediction, 3)

    return trial


def _theirs(case: Case, configured: Callable[[float, float], Integrator], x: Floats) -> Trial:
    legs = [case.legs(point) for point in x]

    def trial(rtol: float) -> tuple[float, Floats]:
        integrator = configured(rtol, 1e-3 * rtol)
        seconds, courses = timed(
            lambda: [case.integrate(integrator, *job) for job in zip(x, legs, strict=True)], 2
        )
        return seconds, np.array([case.observe(*job) for job in zip(x, courses, strict=True)])

    return trial


def _microseconds(trial: Trial, exact: Floats) -> Floats:
    """For each of ERRORS, the time at the fastest tolerance that meets it."""
    fastest = np.full(len(ERRORS), np.inf)
    for rtol in _TOLERANCES:
        seconds, predicted = trial(rtol)
        truth = exact[: len(predicted)]
        worst = np.nan_to_num(abs(predicted - truth) / (abs(truth) + 1e-3), nan=np.inf).max(axis=1)
        met = np.median(worst) <= np.array(ERRORS)
        fastest[met] = np.minimum(fastest[met], 1e6 * seconds / len(predicted))
        if met.all():
            break
    return fastest


def _points(name: str, case: Case) -> tuple[Floats, Floats]:
    """Points that can be simulated, and their predictions at a very tight tolerance."""
    parameters, rng = case.problem.parameters, np.random.default_rng(0)
    x = parameters.to_natural(parameters.draw(rng, 300))
    if name in _PETAB:  # most of their ranges is far from any fit
        x = parameters.nominal * 10 ** rng.uniform(-0.1, 0.1, x.shape)
    x = x[np.isfinite(case.problem.predict(x)).all(axis=1)][:250]
    return x, _ours(case, x)(1e-12)[1]


def _ours_for(target: str, name: str) -> list[float]:
    """In a process of its own, since the target is chosen when the package is imported."""
    command = ("env", f"CGN_PROCESSOR={target}", sys.executable, "-m", "benchmarks.engine", name)
    return json.loads(in_process(*command)[2].splitlines()[-1])


def _rows(name: str, targets: Iterable[str]) -> Iterator[list[object]]:
    case = Case(_file(name))
    x, exact = _points(name, case)
    ours = np.array([_ours_for(target, name) for target in targets])
    peers = np.array(
        [
            _microseconds(_theirs(case, make(case), x[:count]), exact)
            for make, count in _PEERS.values()
        ]
    )
    for error, own, others in zip(ERRORS, ours.T, peers.T, strict=True):
        shown = [time if np.isfinite(time) else "not reached" for time in others]
        yield [name, f"{error:.0e}", *own, *shown, *(f"{others.min() / time:.0f}x" for time in own)]


def _file(name: str) -> Path | None:
    return petab_file(name) if name in _PETAB else PROBLEMS / f"{name}.yaml"


def measure() -> str:
    features = get_host_cpu_features()
    targets = {label: name for label, (name, needs) in _TARGETS.items() if features.get(needs)}
    targets = targets or {"this processor": ""}
    names = [name for name in ("pbpk_multidose", "irinotecan", *_PETAB) if _file(name)]
    own, gains = ([f"{word}, {label}" for label in targets] for word in ("cgn-core", "gain"))
    rows = [row for name in names for row in _rows(name, targets.values())]
    return table(["model", "error", *own, *_PEERS, *gains], rows)


def _print_ours(name: str) -> None:
    case = Case(_file(name))
    x, exact = _points(name, case)
    print(json.dumps(_microseconds(_ours(case, x), exact).tolist()))


if __name__ == "__main__":
    _print_ours(sys.argv[1])
