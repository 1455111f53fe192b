"""How many observations a fit leaves over for estimating the noise.

Only the directions that the data determine use any up: `a * b * t` costs one, as `k * t` does.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.rank import determined_directions
from cgn_core.arrays import Floats, Ints


class NoiseGroup(NamedTuple):
    """Observations whose noise level is estimated together."""

    rows: Ints
    determined: float  # directions; a fraction where groups share one, or one is borderline
    parameters: Ints  # those that only set its sd

    @property
    def observations(self) -> int:
        return len(self.rows)

    @property
    def left_over(self) -> float:
        return self.observations - self.determined


def count_freedom(refiner: Refiner, z: Floats) -> list[NoiseGroup]:
    """Return a group for each noise level that is estimated, counted at the best fit `z`.

    There are none where the noise is known, or is a population's.
    """
    problem, noise = refiner.problem, refiner.problem.noise
    unknown = problem.is_sum_of_squares and not noise.has_sd.any()
    if not noise.is_independent or not (unknown or problem.estimates_noise):
        return []
    count, current = len(problem.observations), refiner.evaluate(z[None])
    slopes = refiner.quadratic_model(z[None], current).jacobian[0]
    sd = float(np.sqrt(current.objective[0] / count)) if unknown else 1.0
    directions = determined_directions(refiner, z, current, slopes[:count], sd)
    determined = round(float(np.square(directions).sum()), 9)
    lengths = np.linalg.norm(slopes[:count], axis=0)
    if not noise.has_sd.any():
        return [NoiseGroup(np.arange(count), determined, np.arange(0))]

    groups = [
        NoiseGroup(rows, np.square(directions[rows]).sum(), np.arange(0))
        for rows in noise.own_levels.values()
    ]
    rows = np.flatnonzero(noise.estimated)
    sets_sd = (slopes[count : count + len(rows)] != 0) & (lengths == 0)
    sets_sd &= (problem.observations.censored[rows] == 0)[:, None]
    leverage = np.square(directions[rows]).sum(axis=1)
    _, group = connected_components(sets_sd.T @ sets_sd, directed=False)
    for number in np.unique(group[sets_sd.any(axis=0)]):
        members = sets_sd[:, group == number].any(axis=1)
        groups.append(
            NoiseGroup(rows[members], leverage[members].sum(), np.flatnonzero(group == number))
        )
    return groups
