"""What the accepted points predict for the problem's scenarios."""

import numpy as np
import xarray as xr

from cgn_core.arrays import Floats
from cgn_core.problems.problem import Problem

METRICS = ("Cmax", "Tmax", "AUC")
STATISTICS = ("best", "lower", "median", "upper")


def exposure(curves: Floats, times: Floats) -> Floats:
    """(points, times) -> (points, METRICS), on the grid; the area by trapezoids."""
    return np.column_stack(
        [curves.max(axis=1), times[curves.argmax(axis=1)], np.trapezoid(curves, times)]
    )


def _summary(values: Floats) -> Floats:
    """In the order of STATISTICS. The first row is the best fit's."""
    sound = values[np.isfinite(values).all(axis=1)]
    if not len(sound):
        return np.full((len(STATISTICS), values.shape[1]), np.nan)
    return np.vstack([values[0], np.quantile(sound, [0, 0.5, 1], axis=0)])


def prediction_bands(problem: Problem, x: Floats) -> xr.Dataset:
    """A band is the envelope over the points `x`, of which the first is the best fit."""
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
    metrics, failures = [], []
    for scenario in problem.scenarios.values():
        count = len(scenario.times)
        for curves in np.split(
            scenario.model.simulate(x).prediction, len(scenario.outputs), axis=1
        ):
            times[len(metrics), :count], bands[len(metrics), :, :count] = (
                scenario.times,
                _summary(curves),
            )
            metrics.append(_summary(exposure(curves, scenario.times)))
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
