"""A visual predictive check: the data's percentiles beside those of data simulated from the fit.

It is prediction-corrected, as in Bergstrand, Hooker, Wallin and Karlsson ("Prediction-corrected
visual predictive checks for diagnosing nonlinear mixed-effects models"), so doses may differ.
"""

import numpy as np
import xarray as xr

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.population.likelihood import Population
from cgn_core.problems.experiments import as_designed
from cgn_core.problems.noise import Noise
from cgn_core.problems.problem import Problem

PERCENTILES = (5, 50, 95)
_SIMULATIONS, _FEWEST_SIMULATIONS, _NUMBERS = 400, 100, 5_000_000
_MOST_BINS, _BIN_SIZE = 10, 20


def predictive_check(problem: Problem, best: Floats, level: float, seed: int) -> xr.Dataset:
    """Return the percentiles along `vpc_bin`, or nothing for a model without random effects."""
    if not isinstance(problem.model, Population):
        return xr.Dataset()
    designed = as_designed(problem)
    seen, typical = designed.observations, designed.predict(best)[0]
    values = np.vstack([seen.values, _simulated(designed, best, seed)])
    if len(values) == 1:
        return xr.Dataset()
    if problem.noise.drops_censored:
        values[_dropped(designed.noise, values, limits_are_known=designed is not problem)] = np.nan
    measured = ~np.isnan(values[0])
    outputs, times, observed, expected = [], [], [], []
    for output in dict.fromkeys(seen.output[measured].tolist()):
        own = np.flatnonzero((seen.output == output) & ~np.isnan(values).all(axis=0))
        # What the assay would have censored stands at its limit, in both.
        floor = seen.values[own][(seen.censored[own] > 0) & measured[own]].max(initial=-np.inf)
        ceiling = seen.values[own][(seen.censored[own] < 0) & measured[own]].min(initial=np.inf)
        for rows in _bins(seen.time, own, measured):
            both, middle = values[:, rows].clip(floor, ceiling), np.median(typical[rows])
            positive = (typical[rows] > 0).all() and (typical[own] >= 0).all()
            both = both * middle / typical[rows] if positive else both + middle - typical[rows]
            found = np.nanpercentile(both[~np.isnan(both).all(axis=1)], PERCENTILES, axis=1)
            outputs.append(output)
            times.append(np.median(seen.time[rows[measured[rows]]]))
            observed.append(found[:, 0])
            # A model may put every simulated value below the limit, and then has no band.
            others = found[:, 1:] if found.shape[1] > 1 else found * np.nan
            expected.append(np.quantile(others, [(1 - level) / 2, (1 + level) / 2], axis=1))
    lower, upper = np.moveaxis(np.array(expected), 1, 0)
    dims = ("vpc_bin", "percentile")
    return xr.Dataset(
        {
            "vpc_output": ("vpc_bin", outputs),
            "vpc_time": ("vpc_bin", times),
            "vpc_observed": (dims, observed),
            "vpc_lower": (dims, lower),
            "vpc_upper": (dims, upper),
        },
        {"percentile": list(PERCENTILES)},
    )


def _simulated(problem: Problem, x: Floats, seed: int) -> Floats:
    """Return (data sets, observations), without the data sets in which the model failed."""
    assert isinstance(problem.model, Population)
    rng = np.random.default_rng([seed, 2])
    count = int(np.clip(_NUMBERS // len(problem.observations), _FEWEST_SIMULATIONS, _SIMULATIONS))
    prediction, sd = problem.model.draw_individuals(np.tile(x, (count, 1)), rng)
    values = problem.noise.with_errors(prediction, sd * rng.standard_normal(sd.shape))
    return values[~np.isnan(values).any(axis=1)]


def _dropped(noise: Noise, values: Floats, limits_are_known: bool) -> Mask:
    """Return which `values` `censored: drop` leaves out. Their first row is the data."""
    assert noise.assay is not None
    seen, (lower, upper, _) = noise.observations, noise.assay.T.copy()
    if not limits_are_known:  # the lowest value that was measured is the best guess
        for output in np.unique(seen.output):
            own = seen.output == output
            lower[own & np.isnan(lower)] = seen.values[own].min()
    dropped = (values < lower) | (values > upper)
    dropped[0] = seen.censored != 0
    return dropped


def _bins(time: Floats, rows: Ints, measured: Mask) -> list[Ints]:
    """Split `rows` into bins with similar numbers of measured values. Equal times share a bin."""
    known, sizes = np.unique(time[rows[measured[rows]]], return_counts=True)
    count = int(np.clip(sizes.sum() // _BIN_SIZE, 1, _MOST_BINS))
    of_known = (np.cumsum(sizes) - sizes / 2) * count // sizes.sum()
    number = of_known[(known[:-1] + np.diff(known) / 2).searchsorted(time[rows])]
    return [rows[number == each] for each in np.unique(number)]
