"""Follow each open profile further, where that would take another parameter past its limit.

In `A * exp(b + r * year)`, `b` falls by 2.3 for each decade that `A` rises. Within the usual room
of `A` that is a small part of the interval of `b`, whose limit then only seems to be the data's.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.profiles.curve import Profile
from cgn_core.arrays import Floats

_OVERSHOOT = 1.2
# In decades: what is tried, and how far away a limit may be. That shows half the way at least.
_FARTHEST, _ENDLESS = 250.0, 500.0
_FLAT = 1e-7  # a singular value of columns of length 1


class Ray(NamedTuple):
    open: int  # the parameter whose profile it continues
    parameter: int
    side: int  # the limit at which it aims
    z: Floats  # beyond that limit, or as near as doubles reach
    objective: float  # where the open profile ends


def rays_past_limits(refiner: Refiner, profiles: Sequence[Profile]) -> Iterator[Ray]:
    """Yield the rays toward limits of linear parameters. The others' intervals are far narrower."""
    parameters = refiner.problem.parameters
    limits = np.array([(own[0].lower, own[-1].upper) for own in map(Profile.intervals, profiles)])
    limited = parameters.is_linear & np.isfinite(limits).any(axis=1)
    floor, ceiling = parameters.to_scaled(parameters.bounds)
    for profile, side in ((own, side) for own in profiles for side in (0, 1) if limited.any()):
        if parameters.scales[index := profile.index] != "log" or not profile.reaches_edge(side):
            continue
        z = profile.outermost(side)
        here = refiner.evaluate(z[None])
        slopes = (2 * side - 1) * _tangent(
            refiner.quadratic_model(z[None], here).jacobian[0], index
        )
        for other in np.flatnonzero(limited & (slopes != 0)).tolist():
            toward = int(slopes[other] > 0)
            needed = _OVERSHOOT * (limits[other, toward] - z[other]) / slopes[other]
            far = z + slopes * min(needed, _FARTHEST - abs(z[index]))
            if 0 < needed < _ENDLESS and ((far >= floor) & (far <= ceiling)).all():
                yield Ray(index, other, toward, far, float(here.objective[0]))


def _tangent(jacobian: Floats, index: int) -> Floats:
    """Return how all parameters move, keeping the fit, when this one rises by 1."""
    lengths = np.linalg.norm(jacobian, axis=0)
    scales = np.where((lengths > 0) & (np.arange(len(lengths)) != index), lengths, np.inf)
    slopes = -np.linalg.lstsq(jacobian / scales, jacobian[:, index], rcond=_FLAT)[0] / scales
    slopes[index] = 1
    return slopes
