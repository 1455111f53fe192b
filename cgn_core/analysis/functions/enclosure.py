"""The limits of a function that follow from those of the parameters in it."""

import math
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.findings import DATA, OPEN, End
from cgn_core.analysis.functions.climbing import Functions
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.structure.flatness import units_at
from cgn_core.arrays import Floats

_STEP = 0.1  # relative


class Limit(NamedTuple):
    value: float
    end: End


def enclosures(region: Region, functions: Functions) -> list[tuple[Limit, Limit]]:
    """Return a lower and an upper limit for each function, infinite where none follows.

    A function that is monotonic in each parameter, as a ratio is, cannot pass its value at a corner
    of their confidence intervals.
    """
    z = np.vstack([region.fits.z[:1], region.outermost()])
    parameters, size, values = region.refiner.problem.parameters, z.shape[1], functions(z)
    moved = z[:, None] + np.eye(size) * (_STEP * units_at(parameters, z))[:, None]
    changes = functions(moved.reshape(-1, size)).reshape(len(z), size, -1) - values[:, None]
    return [
        (_corner(region, functions, i, own, 0), _corner(region, functions, i, own, 1))
        for i, own in enumerate(changes.transpose(2, 0, 1))
    ]


def _corner(region: Region, functions: Functions, index: int, changes: Floats, side: int) -> Limit:
    """`changes`, (fits, parameters), are the function's when each parameter rises a little."""
    sign, z = 2 * side - 1, region.fits.z[0].copy()
    rises, falls = np.any([sign * changes > 0, sign * changes < 0], axis=1)
    if not region.findings or (rises & falls).any() or np.isnan(changes).any():
        return Limit(sign * math.inf, End(OPEN))
    end = End(DATA)
    for used in np.flatnonzero(rises | falls).tolist():
        own = region.findings[used]
        z[used] = own.upper if rises[used] else own.lower
        end = end if own.ends[int(rises[used])].cause == DATA else own.ends[int(rises[used])]
    value = functions(z[None])[0, index] if np.isfinite(z).all() else math.nan
    return Limit(float(value), end) if math.isfinite(value) else Limit(sign * math.inf, End(OPEN))
