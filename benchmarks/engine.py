"""Time per evaluation at equal error, on one core."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.common import PROBLEMS, petab_file, table, timed
from benchmarks.peers import Case, Integrator, diffsol, road_runner, scipy_lsoda
from cgn_core.arrays import Floats
from cgn_core.simulation.options import OdeOptions

ERRORS = (1e-3, 1e-5, 1e-7)
_TOLERANCES = 10.0 ** -np.arange(2, 11.1, 0.5)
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


def _rows(name: str, case: Case) -> Iterator[list[object]]:
    parameters, rng = case.problem.parameters, np.random.default_rng(0)
    x = parameters.to_natural(parameters.draw(rng, 300))
    if name in ("Boehm", "Crauste"):  # most of their ranges is far from any fit
        x = parameters.nominal * 10 ** rng.uniform(-0.1, 0.1, x.shape)
    x = x[np.isfinite(case.problem.predict(x)).all(axis=1)][:250]
    exact = _ours(case, x)(1e-12)[1]
    ours = _microseconds(_ours(case, x), exact)
    peers = np.array(
        [
            _microseconds(_theirs(case, make(case), x[:count]), exact)
            for make, count in _PEERS.values()
        ]
    )
    for error, own, others in zip(ERRORS, ours, peers.T, strict=True):
        shown = [time if np.isfinite(time) else "not reached" for time in others]
        yield [name, f"{error:.0e}", own, *shown, f"{others.min() / own:.0f}x"]


def measure() -> str:
    files = {name: PROBLEMS / f"{name}.yaml" for name in ("pbpk_multidose", "irinotecan")}
    files |= {name: path for name in ("Boehm", "Crauste") if (path := petab_file(name))}
    rows = [row for name, path in files.items() for row in _rows(name, Case(path))]
    return table(["model", "error", "cgn-core", *_PEERS, "against the fastest"], rows)
