"""All profiles refined together, a round at a time, each round one batch of optimisations."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress, pairwise

import numpy as np

from cgn_core.analysis.far_starts import revived
from cgn_core.analysis.findings import WALL
from cgn_core.analysis.local_fits import Aim, Refiner
from cgn_core.analysis.profiles.confirmation import check_crossings
from cgn_core.analysis.profiles.curve import Profile
from cgn_core.analysis.profiles.nodes import Crossing, Levels, Task
from cgn_core.analysis.profiles.rays import rays_past_limits
from cgn_core.analysis.rounding.retreats import without_rounding
from cgn_core.analysis.run_points import Points, spread_out
from cgn_core.analysis.thresholds import Threshold
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.execution.evaluators import OutOfTimeError
from cgn_core.models.outcomes import Cause

_MOST_ROUNDS = 120
_WIDEST_ROOM = 1e4  # decades
_AS_GOOD = 0.05  # of the threshold's margin


@dataclass
class Profiling:
    refiner: Refiner
    threshold: Threshold
    optimised: Points  # every optimisation's end point
    visited: Points
    distance: float
    profiles: list[Profile] = field(default_factory=list)
    complete: bool = False
    out_of_time: bool = False
    unsettled: set[int] = field(default_factory=set)  # the profiles with tasks in this round
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def best(self) -> Floats:
        """Of the fits that are as good as the best, the one nearest to the range."""
        levels, (low, high) = self.levels, self.refiner.problem.parameters.scaled_range
        equals = self.optimised.within(levels.best + 1e-6 * levels.margin)
        outside = np.maximum(np.maximum(low - equals.z, equals.z - high), 0) / (high - low)
        return equals.z[np.lexsort((equals.objective, np.floor(outside.sum(axis=1) + 0.99)))[0]]

    @property
    def levels(self) -> Levels:
        best = float(self.optimised.objective.min())
        return Levels(best, self.threshold(best))

    def accepted(self) -> Points:
        limit = self.levels.threshold
        visited = self.visited.within(limit)
        # Anything lower than the best that was confirmed is a numerical artefact.
        return Points.join(
            [self.optimised.within(limit), visited.take(visited.objective >= self.levels.best)]
        )

    def polish(self, z: Floats, negligible: float = 1e-4) -> Points:
        """Optimise with nothing pinned. `negligible` is a share of the threshold's margin."""
        levels = self.levels
        aim = Aim(
            negligible * levels.margin,
            threshold=levels.threshold,
            iterations=150,
        )
        try:
            return self._optimise(z, aim)
        except OutOfTimeError:
            self.out_of_time = True
            return Points(z, np.full(len(z), np.inf))

    def allow_for_roughness(self) -> None:
        """The best point of a rough objective is a lucky one, which no profile would match."""
        parameters = self.refiner.problem.parameters
        nearby = parameters.clip(
            self.best + 0.01 * parameters.width * self._rng.standard_normal((24, len(parameters)))
        )
        ends = self.polish(nearby).objective
        scatter = float(np.quantile(np.append(ends[np.isfinite(ends)], self.levels.best), 0.75))
        self.threshold = replace(self.threshold, extra=scatter - self.levels.best)

    def modes_of(self, z: Floats) -> Ints:
        """A number for each fit, in order of appearance. Some profile separates any two modes."""
        sides = [
            np.searchsorted([(a.upper + b.lower) / 2 for a, b in pairwise(p.intervals())], values)
            for p, values in zip(self.profiles, z.T, strict=True)
        ]
        _, first, mode = np.unique(np.array(sides).T, True, True, axis=0)
        return np.argsort(np.argsort(first))[mode]

    def run(self) -> None:
        """Profile every parameter, or go on with it after the threshold has changed."""
        parameters, self.complete = self.refiner.problem.parameters, False
        self.profiles = self.profiles or [
            Profile(parameters, index, self.distance, self.refiner.diligence)
            for index in range(len(parameters))
        ]
        # Smaller gains move no limit, and chasing each one along an asymptote would never end.
        anchor = self.levels
        anchor_z, followed = self.best, self.refiner.is_rough
        for _ in range(_MOST_ROUNDS):
            if self._has_improved_on(anchor):
                self.polish(self.best[None], 1e-6)
                anchor, anchor_z = self.levels, self.best
            tasks, dips, crossings = self._plan(anchor_z, anchor)
            if self.out_of_time:
                self._give_up(everything=True)  # the best fit itself is in doubt
                return
            if not self.unsettled and (cramped := self._cramped()).any():
                self._widen_room(cramped)
                continue
            if not self.unsettled and not followed:
                followed = True
                if self._follow_rays(anchor):
                    continue
            if not self.unsettled:
                self.complete = True
                return
            self._round(tasks, dips, anchor)
            if crossings and not self.out_of_time and not self._has_improved_on(anchor):
                self._confirm(crossings, anchor_z, anchor)
            if self.out_of_time:
                # What the round did find may concern profiles that had settled.
                cut_short = self.unsettled
                self._plan(anchor_z, anchor)
                self.unsettled |= cut_short
                self._give_up(everything=self._has_improved_on(anchor))
                return

    def _confirm(self, crossings: list[Crossing], best_z: Floats, levels: Levels) -> None:
        """Check the crossings, and act on those that another start or more room may move."""
        try:
            checks = check_crossings(self.refiner, levels, best_z, crossings)
        except OutOfTimeError:
            self.out_of_time = True
            return
        tasks, walled = [], np.zeros(len(best_z), bool)
        can_widen = self.refiner.problem.parameters.room_of_each.min(axis=0) < _WIDEST_ROOM
        for (_, node, _, index), check in zip(crossings, checks, strict=True):
            if check.walled is not None and (check.walled & can_widen).any():
                walled |= check.walled & can_widen
                continue
            if check.better is not None and math.isinf(node.checked_at):
                tasks.append(Task(index, node.value, [check.better]))
            node.checked_at, node.doubt = node.objective, node.doubt or check.doubt
            node.limit = check.limit
        self._round(tasks, [], levels)
        if walled.any():
            self._widen_room(walled)

    def _cramped(self) -> Mask:
        """Return the parameters whose own profiles need more room, and can have it."""
        parameters = self.refiner.problem.parameters
        room = parameters.scaled_bounds
        wanting = [own.outgrows(room[:, own.index]) for own in self.profiles]
        return np.array(wanting) & (parameters.room_of_each.min(axis=0) < _WIDEST_ROOM)

    def _follow_rays(self, levels: Levels) -> bool:
        """Try far fits along the open profiles, and return whether there were any to try."""
        parameters = self.refiner.problem.parameters
        try:
            if not (rays := list(rays_past_limits(self.refiner, self.profiles))):
                return False
            z = np.array([ray.z for ray in rays])
            if (walled := (parameters.clip(z) != z).any(axis=0)).any():
                self._widen_room(walled & ~parameters.is_linear)
            free = np.arange(len(parameters)) != np.array([[ray.parameter] for ray in rays])
            aim = Aim(1e-3 * levels.margin, threshold=levels.threshold)
            ends = self._optimise(self.refiner.problem.parameters.clip(z), aim, free)
        except OutOfTimeError:
            self.out_of_time = True
            return True
        for ray, end, objective in zip(rays, *ends, strict=True):
            is_on_ray = abs(end[ray.open]) > abs(ray.z[ray.open]) / 2
            if is_on_ray and objective < ray.objective + _AS_GOOD * levels.margin:
                self.profiles[ray.parameter].doubt_limit(ray.side, WALL)
        return True

    def _widen_room(self, walled: Mask) -> None:
        """Let these parameters go as far as a double allows, as the A of A exp(r year) must."""
        before, evaluator = self.refiner.problem.parameters, self.refiner.evaluator
        evaluator.use_parameters(
            replace(before, room=np.where(walled, _WIDEST_ROOM, before.room_of_each))
        )
        self.refiner.problem = evaluator.problem
        held = before.among(np.flatnonzero(walled).tolist())
        for profile in self.profiles:
            profile.forget(lambda z: held.is_out_of_room(z[walled]))
        self.polish(self.best[None], 1e-6)

    def _has_improved_on(self, anchor: Levels) -> bool:
        return anchor.best - self.levels.best > 1e-3 * anchor.margin

    def _give_up(self, everything: bool) -> None:
        for profile in self.profiles:
            profile.unfinished = everything or profile.index in self.unsettled

    def _round(self, tasks: list[Task], dips: list[Floats], anchor: Levels) -> None:
        if dips:
            self.polish(np.array(dips), 1e-3)
        try:
            failed = self._perform(tasks, anchor)
            if again := [task for task in failed if task.decisive]:
                with self.refiner.trying_harder():
                    self._perform(again, anchor)
        except OutOfTimeError:
            self.out_of_time = True

    def _plan(
        self, best_z: Floats, levels: Levels
    ) -> tuple[list[Task], list[Floats], list[Crossing]]:
        """Return the next round's work. A profile that needs no more fits is checked."""
        accepted, tasks, dips, crossings = self.accepted(), [], [], []
        accepted = accepted.within(levels.threshold)
        width, diligence = self.refiner.problem.parameters.width, self.refiner.diligence
        # Accepted points far out may sit where nothing has an effect, so two come from the range.
        fresh = self.refiner.problem.parameters.draw(self._rng, 2)[: 2 * diligence.fresh_starts]
        others = [best_z, *accepted.z[spread_out(accepted.z, diligence.challengers, width)], *fresh]
        revive = partial(
            revived, self.refiner.problem.parameters, self._rng, accepted.z, diligence.revivals
        )
        room = self.refiner.problem.parameters.scaled_bounds
        smooth, unsettled = not self.refiner.is_rough, set()
        for profile in self.profiles:
            own_levels = Levels(levels.best, self.threshold(levels.best, profile.index))
            profile.aim(best_z, own_levels, room[:, profile.index])
            own = profile.adopt(accepted, smooth)
            if not smooth:
                profile.forget_gaps()
            own = own + profile.explore(smooth) or profile.challenge(others, self.visited, revive)
            tasks += own
            own_dips = [] if own else profile.dips()
            dips += own_dips
            unchecked = [] if own or own_dips else profile.unchecked()
            crossings += unchecked
            unsettled |= {profile.index} if own or own_dips or unchecked else set()
        self.unsettled = unsettled
        return tasks, dips, crossings

    def _perform(self, tasks: list[Task], levels: Levels) -> list[Task]:
        """Gives those on which the integrator was stuck."""
        if not tasks:
            return []
        parameters = self.refiner.problem.parameters
        owner = np.repeat(np.arange(len(tasks)), [len(task.starts) for task in tasks])
        pinned = np.array([task.parameter for task in tasks])
        starts = parameters.clip(np.array([start for task in tasks for start in task.starts]))
        starts[np.arange(len(owner)), pinned[owner]] = np.array([task.value for task in tasks])[
            owner
        ]
        objective, cause = self.refiner.outcomes(starts)
        ranked = np.lexsort((objective, owner))[np.searchsorted(owner, np.arange(len(tasks)))]
        fits = objective[ranked] <= levels.threshold
        needed = ~(fits & np.array([task.any_fit for task in tasks]))
        tasks, pinned, ranked = list(compress(tasks, needed)), pinned[needed], ranked[needed]
        if not tasks:
            return []
        chosen = starts[ranked]
        margin = levels.margin
        negligible = self.refiner.diligence.negligible
        aim = Aim(negligible * margin, levels.best + 0.01 * margin, levels.threshold)
        ends = self._optimise(chosen, aim, np.arange(len(parameters)) != pinned[:, None])
        for task, z, reached in zip(tasks, *ends, strict=True):
            self.profiles[task.parameter].add(z, float(reached))
        return [tasks[index] for index in np.flatnonzero(cause[ranked] == Cause.INTEGRATION)]

    def _optimise(self, z: Floats, aim: Aim, free: Mask | None = None) -> Points:
        levels = self.levels
        ends = without_rounding(self.refiner, self.refiner.refine(z, aim, free), levels, aim, free)
        margin = levels.margin
        # A false best would lower the threshold and close every profile, so records are checked.
        records = np.flatnonzero(ends.objective < levels.best - 0.01 * margin)
        again = self.refiner.second_opinion(ends.z[records])
        doubt = 0.1 * np.array([self.threshold.margin(value) for value in ends.objective[records]])
        ends.objective[records] = np.where(
            again - ends.objective[records] > doubt, again, ends.objective[records]
        )
        self.optimised = Points.join([self.optimised, ends.take(np.isfinite(ends.objective))])
        return ends
