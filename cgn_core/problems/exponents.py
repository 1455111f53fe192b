"""Find the parameters of a black box that act as exponents, from its behaviour alone.

Far enough out, a model of k = exp(lk) follows a power of k. Each step of 1 in `lk` then changes
every prediction by the same multiple of the step before. A rate in exp(-k * t) has another multiple
for each time, and most parameters have none.
"""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.problems.parameters import Parameters

_LARGEST = 60.0  # a range beyond this is not taken for a logarithm's
_STEPS = 14  # from the middle of the range
_RATES = (1.0, math.log(10))
_STEADY, _SAME = 0.02, 0.05  # relative differences of rates: along the steps, and otherwise
_SLOWEST = 0.2  # below this rate, a power of the parameter itself may seem steady
_MOVED = 1e-6  # the relative change of a prediction that depends on the parameter
_FEWEST, _SHARE = 3, 0.9  # of the predictions that must agree


def exponents(
    parameters: Parameters, predict: Callable[[Floats], Floats]
) -> dict[int, tuple[str, float]]:
    """Return (`log`, r) for each parameter p that acts as exp(r * p) or exp(-r * p).

    One in whose expit the predictions are linear, as in a bioavailability's, gets (`logit`, 1).
    """
    middle = parameters.to_natural(parameters.scaled_range.mean(axis=0))
    is_plain = np.isin(parameters.scales, ("linear", "log"))
    ladders = {}
    for index in np.flatnonzero(is_plain & (abs(parameters.range).max(axis=0) < _LARGEST)).tolist():
        for sign in (-1, 1) if parameters.is_linear[index] else (1,):
            x = np.tile(middle, (_STEPS + 1, 1))
            x[:, index] += sign * np.arange(_STEPS + 1)
            low, high = parameters.bounds[:, index]
            if low < x[-1, index] < high:  # else its bounds keep it from running away
                ladders[index, sign] = x
    if not ladders:
        return {}
    predictions = np.split(predict(np.vstack(list(ladders.values()))), len(ladders))
    rates, linear = [], Counter[int]()
    with np.errstate(all="ignore"):
        for ((index, _), x), own in zip(ladders.items(), predictions, strict=True):
            rates.append((index, _common_rate(own)))
            linear[index] += _is_linear(own, 1 / (1 + np.exp(-x[:, index])))
    found = {i: base for i, rate in rates for base in _RATES if abs(rate / base - 1) < _SAME}
    # A power such as EC50^hill has any rate, and is taken to have the base of the others.
    if len(bases := set(found.values())) == 1:
        found |= dict.fromkeys((i for i, rate in rates if not math.isnan(rate)), bases.pop())
    return {i: ("logit", 1.0) if linear[i] == 2 else ("log", rate) for i, rate in found.items()}


def _is_linear(predictions: Floats, values: Floats) -> bool:
    slopes = (predictions[1:] - predictions[0]) / (values[1:] - values[0])[:, None]
    return bool(np.ptp(slopes, axis=0).max() < _STEADY * abs(slopes).max())


def _common_rate(predictions: Floats) -> float:
    """Return the rate at which all changes along the first axis grow or fade, or NaN."""
    changes = np.diff(predictions, axis=0)
    moved = np.nanmax(abs(changes[:3]), axis=0, initial=0) > _MOVED * abs(predictions[0])
    changes = np.unique(changes[:, moved], axis=1)
    if changes.shape[1] < _FEWEST:
        return math.nan
    rates = abs(np.log(changes[1:] / changes[:-1]))
    drift = np.nan_to_num(abs(np.diff(rates, axis=0)) / rates[1:], nan=np.inf)
    drift[rates[1:] < _SLOWEST] = np.inf
    steadiest = np.take_along_axis(rates[1:], drift.argmin(axis=0)[None], axis=0)[0]
    steadiest[drift.min(axis=0) > _STEADY] = np.inf
    rate = float(np.median(steadiest))
    return rate if (abs(steadiest / rate - 1) < _SAME).mean() >= _SHARE else math.nan
