"""Where else to start a subject's search, once that from eta = 0 has reached a mode.

Further starts for every subject and effect cost five times as much, so they are given by need:

1. along the effects that move something in time, to every subject;
2. along the others, to the outliers: subjects that fit far worse than their model allows;
3. along those too, to every subject, at a point where an outlier had a better mode.

The choice depends on nothing but the one point.
"""

from collections.abc import Sequence

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.population.individuals import Search

# Along an effect, in its sds.
TIMING_STARTS, OTHER_STARTS = (-3, -2, -1, -0.5, 0.5, 1, 2, 3), (-2, 2)
_OUTLYING = 3.7  # as a normal deviate; one subject in 10,000 is beyond it by chance
_MOST_OUTLIERS = 2  # that are tried at one point
# Where more than so many subjects and this share are outliers, the parameters are to blame.
_FEW, _SMALL_SHARE = 3, 1 / 3
_ROOM = 2.0  # in -2 log L, for what another mode may gain through smaller sds
_SAME_MODE = 0.25  # a squared distance, in sds of the subject's estimate


def _misfit(search: Search) -> Floats:
    """Each job's squared residuals and effects; inf if its search failed."""
    counts = np.diff(search.first_row)
    owners = np.arange(len(counts)).repeat(counts)
    squares = np.bincount(owners, search.rows[0, :, 0] ** 2, len(counts))
    total = squares + np.square(search.u).sum(axis=1)
    return np.where(np.isnan(total), np.inf, total)


def outliers(search: Search, subjects: int) -> Mask:
    """For each job, whether it is among the worst outliers of its point."""
    # The misfit is about chi-squared, with a degree of freedom for each observation. This is Wilson
    # and Hilferty's normal approximation.
    counts = np.diff(search.first_row).clip(1)
    variance = 2 / (9 * counts)
    deviate = (np.cbrt(_misfit(search) / counts) - 1 + variance) / np.sqrt(variance)
    outlying = (deviate := deviate.reshape(-1, subjects)) > _OUTLYING
    if outlying.any():
        is_few = outlying.sum(axis=1, keepdims=True) <= max(_FEW, _SMALL_SHARE * subjects)
        rank = np.argsort(np.argsort(-deviate, axis=1, kind="stable"), axis=1)
        outlying &= is_few & (rank < _MOST_OUTLIERS)
    return outlying.ravel()


def starts_along(
    search: Search,
    factors: Floats,
    chosen: Mask,
    effects: Sequence[int],
    distances: Sequence[float],
) -> tuple[Ints, Floats]:
    """Each chosen job's mode with one effect moved to one of the `distances`: the jobs, and u."""
    far = np.tile(distances, len(effects))
    # A mode pays u^2 for its distance, so a subject that fits well has no better one far out.
    worthwhile = far**2 < _misfit(search)[:, None] + _ROOM
    jobs, start = np.nonzero(worthwhile & (chosen & (np.diff(search.first_row) > 0))[:, None])
    # The shortest change of u that moves the effect by one sd.
    direction = factors[jobs, np.repeat(effects, len(distances))[start]]
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    u = search.u[jobs]
    return jobs, u + (far[start] - (u * direction).sum(axis=1))[:, None] * direction


def is_futile(search: Search, jobs: Ints, rival: Search, rivals: Ints) -> Mask:
    """Whether these searches are about to arrive at the modes that `rivals` have reached."""
    gap = search.u[jobs] + search.step[jobs] - rival.u[rivals]
    distance = (rival.at_u.information[rivals] * gap[:, :, None] * gap[:, None, :]).sum(axis=(1, 2))
    return (distance < _SAME_MODE) & (search.at_u.value[jobs] > rival.at_u.value[rivals])
