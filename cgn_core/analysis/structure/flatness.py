"""Flat directions found numerically: the null space of very accurate slopes.

A singular value counts as zero only near the slopes' own error, and as non-zero only far above it.
Where one lies between, the point decides nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cgn_core.arrays import Floats, Mask
from cgn_core.problems.parameters import Parameters

TOLERANCE = 1e-11  # of the ODEs. A larger step would allow a looser one, but curves more.
_STEP = 3e-3  # relative
_OFFSETS = np.array([1, -1, 2, -2, 3, -3])
_SIXTH_ORDER = np.array([45, -45, -9, 9, 1, -1]) / 60
_FOURTH_ORDER = np.array([8, -8, -1, 1, 0, 0]) / 12
_SMALLEST_ERROR = 1e-9  # differences do not show the integrator's smooth error
_HIGHEST_FLAT, _LOWEST_SOLID = 1e-7, 1e-6  # singular values, of columns of length 1
_SOLID = 100  # times the error, which is that of the cruder formula and so is overstated
_WEAKEST_COLUMN = 1e-3  # of the strongest; scaling a weaker one up would magnify its error
_KINK, _MOST_KINKS = 1e-6, 0.1  # a row's error, and the share of such rows that may be left out
_MOVED = 1e-4  # the least share of a flat direction that counts as moving a parameter
_COMPARED = 3  # points at which a function must be constant along them


@dataclass(frozen=True)
class Slopes:
    """At one point. Columns are scaled to similar lengths."""

    z: Floats
    matrix: Floats  # (at most as many rows as columns, parameters)
    scales: Floats  # a column is the slope on the solver's scale times this
    error: float

    @cached_property
    def _decomposed(self) -> tuple[Floats, Floats]:
        _, values, vectors = np.linalg.svd(self.matrix)
        return np.pad(values, (0, len(vectors) - len(values))), vectors

    @property
    def flat_count(self) -> int:
        return int((self._decomposed[0] < min(self.error, _HIGHEST_FLAT)).sum())

    @property
    def most_flat(self) -> int:
        """The directions that are not clearly solid."""
        return int((self._decomposed[0] < max(_SOLID * self.error, _LOWEST_SOLID)).sum())

    @property
    def is_clear(self) -> bool:
        return self.flat_count == self.most_flat

    def blur(self, count: int) -> float:
        """How far the `count` flattest directions may be from the true ones."""
        values = np.append(1.0, self._decomposed[0])
        return max(_SMALLEST_ERROR / 100, values[-count]) / max(values[-count - 1], 1e-300)

    def flattest(self, count: int) -> Floats:
        """(count, parameters): orthonormal, in the columns' units."""
        return self._decomposed[1][len(self.scales) - count :]

    @property
    def effective(self) -> Mask:
        """The parameters that change anything on their own."""
        return np.linalg.norm(self.matrix, axis=0) > _MOVED

    def moved(self) -> Mask:
        count = self.flat_count
        if not count:
            return np.zeros(len(self.scales), bool)
        share = np.linalg.norm(self.flattest(count), axis=0)
        return share > max(_MOVED, 10 * self.blur(count))

    def suspected(self) -> Mask:
        """The parameters that the flat directions may move, even where the rank is not clear."""
        return np.linalg.norm(self.flattest(self.flat_count), axis=0) > _MOVED

    def among(self, columns: Mask) -> "Slopes":
        """With the other parameters fixed."""
        return Slopes(self.z, self.matrix[:, columns], self.scales[columns], self.error)


@dataclass(frozen=True)
class FlatDirections:
    """The same ones at several points. They never move a population's omega."""

    count: int
    moved: Mask
    points: Sequence[Slopes]  # in the moved parameters alone

    @classmethod
    def where_clear(cls, slopes: Sequence[Slopes]) -> "FlatDirections | None":
        """A special point can only add flat directions, so the fewest are the true ones."""
        count = min((each.most_flat for each in slopes), default=0)
        clear = [each for each in slopes if each.flat_count == each.most_flat == count]
        if not clear:
            return None
        return cls.among(clear, np.any([each.moved() for each in clear], axis=0), count)

    @classmethod
    def among(cls, slopes: Sequence[Slopes], moved: Mask, count: int) -> "FlatDirections":
        return cls(count, moved, [each.among(moved) for each in slopes] if count else [])

    @property
    def compensated(self) -> Mask:
        """The moved parameters that have an effect, which others then undo exactly."""
        found = self.moved.copy()
        found[self.moved] = np.any([each.effective for each in self.points], axis=0)
        return found

    def crossing(self, gradients: Callable[[Floats], Floats]) -> Mask:
        """Which functions change along them. `gradients`: z -> (functions, parameters)."""
        sharpest = sorted(self.points, key=lambda each: each.blur(self.count))[:_COMPARED]
        changes = []
        for each in sharpest:
            slopes = gradients(each.z)[:, np.flatnonzero(self.moved)] * each.scales
            along = np.linalg.norm(slopes @ each.flattest(self.count).T, axis=1)
            noise = min(max(_MOVED / 100, _SOLID * each.blur(self.count)), _MOVED * 100)
            changes.append(along > noise * np.linalg.norm(slopes, axis=1))
        return np.any(changes, axis=0)


def units_at(parameters: Parameters, z: Floats) -> Floats:
    """The change on the solver's scale that multiplies a parameter by about e."""
    scales = np.array(parameters.scales)
    linear = np.maximum(abs(z), 0.05 * parameters.width)
    return np.where(scales == "linear", linear, np.where(scales == "log", 1 / math.log(10), 1.0))


def jittered(
    parameters: Parameters, z: Floats, rng: np.random.Generator, by: float = 0.3
) -> Floats:
    """Near `z` but nothing special, with room for differences before any bound."""
    floor, ceiling = parameters.scaled_bounds
    reach = np.minimum(by * units_at(parameters, z), (ceiling - floor) / 8)
    return z.clip(floor + 2 * reach, ceiling - 2 * reach) + reach * rng.uniform(-1, 1, len(z))


def slopes_at(
    values: Callable[[Floats], Floats],
    parameters: Parameters,
    z: Floats,
    count: int,
    skip_kinks: bool = False,
    step: float = _STEP,
) -> Slopes | None:
    """Of `values`, (points, parameters) -> (points, rows), in the first `count` parameters.

    None if the model fails nearby. With `skip_kinks`, a few rows that are not smooth are left out.
    """
    floor, ceiling = parameters.scaled_bounds
    units = units_at(parameters, z)[:count]
    steps = np.minimum(step * units, np.minimum(z - floor, ceiling - z)[:count] / 4)
    columns, errors = [], []
    # Eight parameters fill the engine's lanes three times.
    for group in np.array_split(np.arange(count), math.ceil(count / 8)):
        moves = np.eye(len(z))[group, None] * (steps[group, None] * _OFFSETS)[:, :, None]
        found = values(z + moves.reshape(-1, len(z))).reshape(len(group), len(_OFFSETS), -1)
        if not np.isfinite(found).all():
            return None
        found = (found - found[:, :1]) * (units / steps)[group, None, None]
        columns.append(_SIXTH_ORDER @ found)
        errors.append((_SIXTH_ORDER - _FOURTH_ORDER) @ found)
    matrix, error = np.vstack(columns).T, np.vstack(errors).T
    smooth = abs(error).max(axis=1) <= _KINK * np.maximum(abs(matrix).max(axis=1), 1)
    if skip_kinks and smooth.mean() >= 1 - _MOST_KINKS:
        matrix, error = matrix[smooth], error[smooth]
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.maximum(lengths, _WEAKEST_COLUMN * lengths.max() or 1.0)
    return Slopes(
        z,
        np.asarray(np.linalg.qr(matrix / lengths, mode="r")),
        units / lengths,
        float(np.linalg.norm(error / lengths)) + _SMALLEST_ERROR,
    )
