"""From predictions to the objective, and to the least-squares form that the solvers linearise.

Solvers fit slopes A to `features` and minimise |weights * (A step) + residuals|^2. For a sum of
squares the features are the residuals and the weights are 1. For any other likelihood this is
Fisher scoring: weights * residuals is half the objective's gradient in the features, and weights^2
half its curvature.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from cgn_core.arrays import Array, Floats, Ints, Mask
from cgn_core.data.schedule import Observations
from cgn_core.models.outcomes import Simulation

Error = Literal["additive", "log", "log10", "relative"]
# So many sds inside its interval, a censored value's probability is 1 in any arithmetic.
CERTAIN_SDS = 1e6


def unfit_for_error(values: Floats, errors: Array) -> Mask:
    """Observations for which the residual is not defined."""
    return (np.isin(errors, ("log", "log10")) & (values <= 0)) | (
        (errors == "relative") & (values == 0)
    )


class Terms(NamedTuple):
    """`objective` is (points,); the others are (points, features)."""

    objective: Floats
    features: Floats
    weights: Floats
    residuals: Floats


class Resample(NamedTuple):
    """Each point's own data, (points, observations), for the bootstrap."""

    shift: Floats  # added to the observations, on the error's scale
    counts: Floats


class NoiseLevels(NamedTuple):
    """Unknown sds that are profiled out: each takes its maximum-likelihood value at every point."""

    groups: Sequence[Ints]  # the observations that share one
    least: float

    def best(self, difference: Floats, counts: Floats | None = None) -> Floats:
        """Return (points, observations): each group's root mean square, and 1 outside them."""
        sd = np.ones_like(difference)
        counts = np.ones_like(difference) if counts is None else counts
        for rows in self.groups:
            own, times = difference.take(rows, axis=1), counts.take(rows, axis=1)
            variance = (times * own * own).sum(axis=1) / times.sum(axis=1).clip(1)
            sd[:, rows] = np.maximum(np.sqrt(variance), self.least)[:, None]
        return sd


class Loss(NamedTuple):
    """Per observation, with r the standardised residual and s = ln sd."""

    value: Floats
    slope: Floats  # half of d value / d r
    curvature: Floats  # stands in for half of d2 value / d r2
    spread: Floats  # minus half of d value / d s


def squared_loss(r: Floats) -> Loss:
    return Loss(r * r, r.copy(), np.ones_like(r), r * r)


def absolute_loss(r: Floats) -> Loss:
    # Reweighted least squares, rounded off near zero where the weight would be infinite.
    curvature = 1 / np.maximum(abs(r), 1e-6)
    return Loss(2 * abs(r), r * curvature, curvature, abs(r))


def interval_loss(lower: Floats, upper: Floats) -> Loss:
    """-2 log of the probability that a standard normal error falls between the two."""
    from scipy.special import log_ndtr

    mirrored = lower + upper > 0  # log_ndtr keeps its digits in the left tail
    a, b = np.where(mirrored, -upper, lower), np.where(mirrored, -lower, upper)
    log_mass = log_ndtr(b) + np.log1p(-np.exp(log_ndtr(a) - log_ndtr(b)))
    at_lower, at_upper = (
        np.exp(-z * z / 2 - log_mass) / math.sqrt(2 * math.pi) for z in (lower, upper)
    )
    slope = at_upper - at_lower
    moment = np.nan_to_num(upper * at_upper) - np.nan_to_num(lower * at_lower)
    return Loss(-2 * log_mass, slope, (slope * slope + moment).clip(1e-12, 1), -moment)


@dataclass(frozen=True)
class Noise:
    """Arrays along the observations."""

    observations: Observations
    error: Array  # "additive", "log", "log10" or "relative"
    has_sd: Mask
    estimated: Mask  # whether the sd depends on estimated parameters
    laplace: Mask
    normalised: bool = False  # whether the likelihood keeps all its constants
    # For simulated values, (observations, 3): the limits below and above which one is censored,
    # and the other end of the interval below. NaN where there is none.
    assay: Floats | None = None
    drops_censored: bool = False

    def take(self, rows: Ints | Mask) -> "Noise":
        return Noise.join([self], rows)

    @staticmethod
    def join(parts: Sequence["Noise"], rows: Ints | Mask | slice = slice(None)) -> "Noise":
        """These rows of the parts, one after another. Of a population's, the residual noise."""

        def joined(owners: Sequence[object], name: str) -> Array:
            return np.concatenate([getattr(owner, name) for owner in owners])[rows]

        first, seen = parts[0], [part.observations for part in parts]
        return Noise(
            Observations(*(joined(seen, part.name) for part in fields(Observations))),
            joined(parts, "error"),
            joined(parts, "has_sd"),
            joined(parts, "estimated"),
            joined(parts, "laplace"),
            first.normalised,
            None if first.assay is None else joined(parts, "assay"),
            first.drops_censored,
        )

    @property
    def is_sum_of_squares(self) -> bool:
        special = self.estimated | self.laplace | (self.observations.censored != 0)
        return not (self.normalised or special.any() or self.own_levels)

    @cached_property
    def own_levels(self) -> dict[str, Ints]:
        """The observations of each output that lacks an `sd` although another output has one.

        Such an output has an unknown noise level of its own, or its unit would set its weight.
        """
        output = self.observations.output
        names = np.unique(output[~self.has_sd]).tolist() if self.has_sd.any() else []
        return {name: np.flatnonzero(output == name) for name in names}

    @property
    def is_independent(self) -> bool:
        """Whether the observations are independent of one another, as in a regression."""
        return True

    @property
    def work(self) -> int:
        """How many predictions an evaluation takes."""
        return len(self.observations)

    def score(self, simulation: Simulation, resample: Resample | None = None) -> Terms:
        return self.terms(simulation.prediction, simulation.sd, resample)

    @cached_property
    def _columns(self) -> dict[str, Ints]:
        return {str(error): np.flatnonzero(self.error == error) for error in np.unique(self.error)}

    def on_error_scale(self, values: Floats) -> Floats:
        """Along the last axis: the scale on which the errors are additive."""
        result = np.array(values, float)
        for error, columns in self._columns.items():
            if error == "relative":
                result[..., columns] /= self.observations.values[columns]
            elif error != "additive":
                result[..., columns] = getattr(np, error)(
                    np.ascontiguousarray(result[..., columns])
                )
        return result

    def with_errors(self, prediction: Floats, errors: Floats) -> Floats:
        """Simulated observations. A relative error is taken of the prediction."""
        kinds = {"log": np.exp(errors), "log10": 10**errors, "relative": 1 + errors}
        factor = np.select([self.error == kind for kind in kinds], list(kinds.values()), 1.0)
        return prediction * factor + errors * (self.error == "additive")

    @cached_property
    def target(self) -> Floats:
        return self.on_error_scale(self.observations.values)

    @cached_property
    def interval(self) -> tuple[Floats, Floats]:
        """For censored observations: where the value lies, relative to `target`."""
        censored = self.observations.censored
        with np.errstate(all="ignore"):
            other = self.on_error_scale(self.observations.limit) - self.target
        other = np.where(np.isnan(other), np.where(censored > 0, -np.inf, np.inf), other)
        return np.minimum(other, 0), np.maximum(other, 0)

    @cached_property
    def _constant(self) -> float:
        if not self.normalised:
            return 0.0
        logged = self.observations.values[self.error != "additive"]
        stretch = np.log(logged).sum() + (self.error == "log10").sum() * math.log(math.log(10))
        return float(2 * stretch + np.where(self.laplace, math.log(4), math.log(2 * math.pi)).sum())

    def undefined(self, prediction: Floats, sd: Floats | None) -> Mask:
        """(points, observations): those that leave the objective without a value."""
        difference, sd, _ = self._prepared(prediction, sd)
        return ~np.isfinite(difference + sd)

    def _prepared(self, prediction: Floats, sd: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Differences, sds, and 1 for each observation that counts.

        A censored one does not where it is certain, as when nothing has arrived yet and the
        prediction or its sd is 0. It gets finite stand-ins, which have no weight.
        """
        difference = self.on_error_scale(prediction) - self.target
        sd, uncertain = np.ones_like(difference) if sd is None else sd, np.ones_like(difference)
        if (censored := self.observations.censored != 0).any():
            # An amount of 0 may come out of the integrator a little below it.
            vanished = np.isin(self.error, ("log", "log10")) & (prediction <= 0)
            lower, upper = self.interval
            margin = CERTAIN_SDS * abs(sd)
            inside = (difference - lower >= margin) & (upper - difference > margin)
            certain = censored & np.where(vanished, (lower == -np.inf) & (margin < np.inf), inside)
            size = np.where(vanished | (difference == 0), 1.0, abs(difference))
            difference = np.where(certain & vanished, -10.0, difference)
            sd, uncertain = np.where(certain, 1e-3 * size, sd), 1.0 - certain
        return difference, np.where(sd > 0, sd, np.nan), uncertain

    def terms(
        self,
        prediction: Floats,
        sd: Floats | None,
        resample: Resample | None = None,
        levels: NoiseLevels | None = None,
    ) -> Terms:
        """Profiled `levels` need no features, as the objective is stationary in them."""
        difference, sd, uncertain = self._prepared(prediction, sd)
        counts = uncertain if resample is None else resample.counts * uncertain
        misfit = difference if resample is None else difference - resample.shift
        if levels:
            sd = sd * levels.best(misfit, counts)
        r = misfit / sd
        if self.is_sum_of_squares and not levels:
            root = counts if resample is None else np.sqrt(counts)
            return Terms(np.square(r * root).sum(axis=1), difference / sd, root, r * root)
        loss, measured = self._loss(r, sd), self.observations.censored == 0
        value = (
            loss.value + 2 * np.log(sd) * measured
            if self.normalised or levels or self.estimated.any()
            else loss.value
        )
        root = np.sqrt(loss.curvature * counts)
        spread_weight = np.sqrt(self._spread_curvature(loss.spread) * counts)
        spread_residual = (measured - loss.spread) * counts / np.maximum(spread_weight, 1e-300)
        return Terms(
            (value * counts).sum(axis=1) + self._constant,
            np.hstack([difference, np.log(sd[:, self.estimated])]),
            np.hstack([root / sd, spread_weight[:, self.estimated]]),
            np.hstack(
                [loss.slope * np.sqrt(counts / loss.curvature), spread_residual[:, self.estimated]]
            ),
        )

    def _loss(self, r: Floats, sd: Floats) -> Loss:
        loss, censored = squared_loss(r), self.observations.censored != 0
        replacements = [(self.laplace, absolute_loss(r[:, self.laplace]))]
        if censored.any():
            ends = (end[censored] / sd[:, censored] - r[:, censored] for end in self.interval)
            replacements.append((censored, interval_loss(*ends)))
        for columns, replacement in replacements:
            for whole, part in zip(loss, replacement, strict=True):
                whole[:, columns] = part
        return loss

    @cached_property
    def _outputs(self) -> list[Ints]:
        output = self.observations.output
        return [np.flatnonzero(output == name) for name in np.unique(output[self.estimated])]

    def _spread_curvature(self, spread: Floats) -> Floats:
        """Chosen so that one step takes an output's common sd to its best value, however far off.

        At that value it is the Fisher information.
        """
        curvature = np.ones_like(spread)
        for columns in self._outputs:
            log_mean = np.log(
                np.ascontiguousarray(spread[:, columns]).mean(axis=1, keepdims=True).clip(1e-8)
            )
            ratio = np.where(abs(log_mean) > 1e-9, np.expm1(log_mean) / log_mean, 1.0)
            curvature[:, columns] = ratio * np.where(self.laplace[columns], 1, 2)
        return curvature
