"""Parameter sets that may be the truth: an even sample of all that fits now.

A solver's points crowd at the optimum, so they are only where the sample starts. Walkers then
spread over the region within the threshold by Metropolis steps, each shaped by the curvature where
it stands, which follows a narrow ridge. An open side ends at the parameter's range.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from cgn_core.analysis.local_fits import Aim, Refiner
from cgn_core.analysis.profiles.nodes import Levels
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.errors import InputError
from cgn_core.problems.problem import Evaluation

_MOST_MODES, _MOST_ACCEPTED = 12, 300
_STEPS, _SPARING_STEPS = 120, 30
# A step's length, in radii of the region over the number of parameters. One suits any curvature.
_LENGTHS = (3.0, 1.0, 0.3)
_STEPS_ACROSS = 3  # a flat direction's side of the box


@dataclass(frozen=True)
class Present:
    """What an analysis says fits, on the solver's scale."""

    refiner: Refiner
    analysis: xr.Dataset

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.analysis.attrs["best_objective"], self.analysis.attrs["threshold"])

    def scaled(self, name: str) -> Floats:
        """A variable along `parameter`, with its open ends and its padding as they are."""
        x = self.analysis[name].values
        return np.where(np.isfinite(x), self.refiner.problem.parameters.to_scaled(x), x)

    @cached_property
    def modes(self) -> Floats:
        """Each one's best fit."""
        return self.refiner.problem.parameters.clip(self.scaled("mode_x")[:_MOST_MODES])

    @property
    def decade(self) -> Floats:
        return self.refiner.problem.parameters.decade

    @cached_property
    def _gaps(self) -> Floats:
        return (self.scaled("interval_upper")[:-1] + self.scaled("interval_lower")[1:]) / 2

    def sides(self, z: Floats) -> Ints:
        """For each point and parameter: which of its intervals that is."""
        return (z[:, None] > self._gaps).sum(axis=1)

    def mode_of(self, z: Floats) -> Ints:
        """-1 for none of the known ones."""
        same = (self.sides(z)[:, None] == self.sides(self.modes)).all(axis=2)
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)

    @cached_property
    def box(self) -> Floats:
        """(2, parameters): the limits, and for an open side the range."""
        parameters = self.refiner.problem.parameters
        lower, upper, (low, high) = (
            self.scaled("lower"),
            self.scaled("upper"),
            parameters.scaled_range,
        )
        nearest_upper, nearest_lower = (
            self.scaled("interval_upper")[0],
            np.nanmax(self.scaled("interval_lower"), axis=0),
        )
        low = np.where(np.isfinite(lower), lower, np.minimum(low, nearest_upper - self.decade))
        high = np.where(np.isfinite(upper), upper, np.maximum(high, nearest_lower + self.decade))
        return parameters.clip(np.array([low, high]))

    def pinned(self, z: Floats, which: Ints) -> Points:
        """Optimised with one parameter of each held, until they fit."""
        levels = self.levels
        aim = Aim(1e-3 * levels.margin, levels.best + 0.1 * levels.margin, levels.threshold)
        return self.refiner.refine(z, aim, np.arange(z.shape[1]) != which[:, None])


def draw_truths(present: Present, count: int, rng: np.random.Generator) -> Floats:
    """(count, parameters). The modes take turns, so any first few have them all."""
    fits = _spread_fits(present, count, rng)
    belongs, starts, boxes = present.mode_of(fits), [], []
    modes = np.unique(belongs[belongs >= 0])
    if not len(modes):
        raise InputError(
            f"{present.refiner.problem.place}: the analysis's best fits no longer fit. Is it the "
            "same model?"
        )
    for mode in modes:
        box, own = _box_around(present, fits[belongs == mode]), fits[belongs == mode]
        own = own[_is_inside(own, box)]
        starts.append(own[np.arange(count) % len(own)])
        boxes.append(box)
    turn, row = np.arange(count) % len(modes), np.arange(count) // len(modes)
    return _walk(present, np.array(starts)[turn, row], np.array(boxes)[turn], rng)


def _spread_fits(present: Present, count: int, rng: np.random.Generator) -> Floats:
    """First those found with an open parameter held at a random value, then the analysis's own."""
    parameters, modes = present.refiner.problem.parameters, present.modes
    accepted = parameters.clip(present.scaled("accepted_x"))
    known = np.vstack([modes, accepted[rng.permutation(len(accepted))[:_MOST_ACCEPTED]]])
    points = [Points(known, present.refiner.evaluate(known).objective)]
    loose = ~np.isin(present.analysis["verdict"].values, ("identifiable", "multimodal"))
    if loose.any():
        targets = rng.uniform(present.box[0], present.box[1], (count, len(parameters)))
        which = rng.choice(np.flatnonzero(loose), count)
        # Half move every open parameter, as the best fit's may have drifted far away.
        moved = (np.arange(len(parameters)) == which[:, None]) | (
            loose & (rng.random((count, 1)) < 0.5)
        )
        starts = np.where(moved, targets, modes[np.arange(count) % len(modes)])
        points.insert(0, present.pinned(starts, which))
    return Points.join(points).within(present.levels.threshold).z


def _box_around(present: Present, fits: Floats) -> Floats:
    """Wider, if no fit of a mode lies in it, as where the ranges contradict the data."""
    low, high = present.box
    beyond = np.maximum(np.maximum(low - fits, fits - high), 0) / present.decade
    nearest, room = fits[beyond.sum(axis=1).argmin()], present.decade / 2
    low, high = (
        np.where(nearest < low, nearest - room, low),
        np.where(nearest > high, nearest + room, high),
    )
    return present.refiner.problem.parameters.clip(np.array([low, high]))


def _is_inside(z: Floats, box: Floats) -> Mask:
    return np.asarray(((z >= box[..., 0, :]) & (z <= box[..., 1, :])).all(axis=-1))


def _walk(present: Present, z: Floats, boxes: Floats, rng: np.random.Generator) -> Floats:
    refiner, levels, (count, size) = present.refiner, present.levels, z.shape
    width = np.maximum(boxes[:, 1] - boxes[:, 0], 1e-12 * refiner.problem.parameters.width)
    mode = present.mode_of(z)

    def shape(rows: Ints, at: Floats, current: Evaluation) -> tuple[Floats, Floats]:
        """Stiffnesses and their axes, in widths of the box."""
        curvature = refiner.quadratic_model(at, current).curvature / levels.margin
        stiffness, axes = np.linalg.eigh(curvature * width[rows, :, None] * width[rows, None, :])
        return np.maximum(stiffness, 0) + _STEPS_ACROSS**2, axes

    stiffness, axes = shape(np.arange(count), z, refiner.evaluate(z))
    for _ in range(_SPARING_STEPS if refiner.problem.is_costly else _STEPS):
        length = np.array(_LENGTHS)[rng.integers(len(_LENGTHS), size=(count, 1))] / size
        normal, chance = rng.standard_normal((count, size)), np.asarray(rng.random(count))
        move = np.einsum("pab,pb->pa", axes, length * normal / np.sqrt(stiffness))
        trial = z + move * width
        rows = np.flatnonzero(_is_inside(trial, boxes) & (present.mode_of(trial) == mode))
        current = refiner.evaluate(trial[rows])
        fits = np.flatnonzero(current.objective <= levels.threshold)
        if not len(rows := rows[fits]):
            continue
        there, their_axes = shape(rows, trial[rows], current[fits])
        back = np.einsum("pab,pa->pb", their_axes, move[rows]) * np.sqrt(there) / length[rows]
        gain = np.log(there / stiffness[rows]) + normal[rows] ** 2 - back**2
        taken = np.log(chance[rows]) < gain.sum(axis=1) / 2
        rows = rows[taken]
        z[rows], stiffness[rows], axes[rows] = trial[rows], there[taken], their_axes[taken]
    return z
