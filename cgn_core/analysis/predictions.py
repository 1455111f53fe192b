"""What the accepted points predict for the problem's scenarios."""

import numpy as np
import xarray as xr

from cgn_core.arrays import Floats
from cgn_core.problems.problem import Problem

_MOST_POINTS = 1000
METRICS = ("Cmax", "Tmax", "AUC")
STATISTICS = ("best", "lower", "upper", "accepted_lower", "accepted_median", "accepted_upper")


def exposure(curves: Floats, times: Floats) -> Floats:
    """(points, times) -> (points, METRICS), on the grid; the area by trapezoids."""
    return np.column_stack(
        [curves.max(axis=1), times[curves.argmax(axis=1)], np.trapezoid(curves, times)]
    )


def _quantiles(values: Floats, levels: list[float]) -> Floats:
    sound = values[np.isfinite(values).all(axis=1)]
    return (
        np.quantile(sound, levels, axis=0)
        if len(sound)
        else np.full((len(levels), values.shape[1]), np.nan)
    )


def prediction_bands(problem: Problem, best: Floats, accepted: Floats, edge: Floats) -> xr.Dataset:
    """Envelopes over the accepted set, and over that with the profiles' points, `edge`.

    These reach the edge of what fits, which a converged cluster alone does not.
    """
    accepted, edge = (part[:: 1 + len(part) // _MOST_POINTS] for part in (accepted, edge))
    x = np.vstack([best, accepted, edge])

    def summary(values: Floats) -> Floats:
        own = values[1 : 1 + len(accepted)]
        return np.vstack([values[0], _quantiles(values, [0, 1]), _quantiles(own, [0, 0.5, 1])])

    if not problem.scenarios:
        return xr.Dataset()
    labels = [
        (name, output)
        for name, scenario in problem.scenarios.items()
        for output in scenario.outputs
    ]
    longest = max(len(scenario.times) for scenario in problem.scenarios.values())
    times = np.full((len(labels), longest), np.nan)
    bands = np.full((len(labels), len(STATISTICS), longest), np.nan)
    metrics: list[Floats] = []
    failures = []
    for scenario in problem.scenarios.values():
        count = len(scenario.times)
        for curves in np.split(
            scenario.model.simulate(x).prediction, len(scenario.outputs), axis=1
        ):
            times[len(metrics), :count], bands[len(metrics), :, :count] = (
                scenario.times,
                summary(curves),
            )
            metrics.append(summary(exposure(curves, scenario.times)))
            failures.append(np.count_nonzero(~np.isfinite(curves).all(axis=1)))
    scenario_names, outputs = zip(*labels, strict=True)
    return xr.Dataset(
        {
            "band": (("curve", "statistic", "step"), bands),
            "band_time": (("curve", "step"), times),
            "band_failures": ("curve", failures),
            "exposure": (("curve", "statistic", "metric"), np.array(metrics)),
        },
        {
            "scenario": ("curve", list(scenario_names)),
            "scenario_output": ("curve", list(outputs)),
            "statistic": list(STATISTICS),
            "metric": list(METRICS),
        },
    )
