"""Estimated parameters: their ranges, bounds and the scales on which solvers see them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, FiniteFloat, model_validator

from cgn_core import limits
from cgn_core.arrays import Floats, Mask
from cgn_core.files.documents import Schema
from cgn_core.problems.priors import Prior, PriorSpec, Transform

# scale -> (to the solver's axis, back, the natural values that it can reach)
_SCALES: dict[str, tuple[Transform, Transform, tuple[float, float]]] = {
    "linear": (np.positive, np.positive, (-math.inf, math.inf)),
    "log": (np.log10, lambda z: 10.0**z, (0, math.inf)),
    "logit": (lambda p: np.log(p) - np.log1p(-p), lambda z: 1 / (1 + np.exp(-z)), (0, 1)),
    "correlation": (np.arctanh, np.tanh, (-1, 1)),
}
# Beyond these a double could no longer tell the value from the end of its domain.
_FARTHEST = {"linear": math.inf, "log": 300.0, "logit": 36.0, "correlation": 18.0}
# Along a flat direction nothing else stops a point before its model underflows, and the garbage
# that a model then computes can fit better than the truth.
_DECADES_BEYOND_RANGE = 40.0
_LAST_DECADES = 140  # twice this is most of a double's 308


class ParameterSpec(Schema):
    range: tuple[FiniteFloat, FiniteFloat]
    scale: Literal["log", "logit", "linear", "correlation"] | None = None
    start: FiniteFloat | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    prior: PriorSpec | None = None
    per: str | None = None  # a column, for each of whose values there is one such parameter

    @model_validator(mode="before")
    @classmethod
    def _a_pair_is_a_range(cls, value: Any) -> Any:
        return {"range": tuple(value)} if isinstance(value, list | tuple | np.ndarray) else value

    @model_validator(mode="after")
    def _consistent(self) -> "ParameterSpec":
        (low, high), (floor, ceiling) = self.range, self.limits
        if low > high:
            raise ValueError(f"the range is reversed. Write [{high:g}, {low:g}].")
        if low == high:
            raise ValueError("the range has no width. A fixed value belongs under `constants`.")
        lowest, highest = _SCALES[self.chosen_scale][2]
        if not lowest < low < high < highest:
            raise ValueError(
                f"a range on the {self.scale} scale must lie strictly between {lowest} and "
                f"{highest}. Change it, or write `scale: linear`."
            )
        if not floor < ceiling:
            raise ValueError("the bounds are reversed or leave no room. Write [lower, upper].")
        if not max(low, floor) < min(high, ceiling):
            raise ValueError("the range lies outside the bounds.")
        if self.start is not None and not (
            floor <= self.start <= ceiling and lowest < self.start < highest
        ):
            raise ValueError(f"start {self.start:g} lies outside the bounds or the scale's domain.")
        if self.prior and not lowest < self.prior.median < highest:
            raise ValueError(
                f"the prior's median must lie strictly between {lowest} and {highest}, as the "
                f"scale is {self.chosen_scale}."
            )
        return self

    @property
    def chosen_scale(self) -> str:
        return self.scale or ("log" if self.range[0] > 0 else "linear")

    @property
    def limits(self) -> tuple[float, float]:
        floor, ceiling = self.bounds
        return -math.inf if floor is None else floor, math.inf if ceiling is None else ceiling


ParameterSpecs = Annotated[
    dict[str, ParameterSpec], Field(min_length=1, max_length=limits.PARAMETERS)
]


def priors_of(specs: Mapping[str, ParameterSpec]) -> dict[int, Prior]:
    return {
        i: spec.prior.on(spec.chosen_scale) for i, spec in enumerate(specs.values()) if spec.prior
    }


def transform(values: Floats, scales: tuple[str, ...], to_natural: bool) -> Floats:
    """Along the last axis."""
    result = np.array(values, float)
    with np.errstate(all="ignore"):
        for scale in set(scales):
            columns = [index for index, name in enumerate(scales) if name == scale]
            forward, back, _ = _SCALES[scale]
            result[..., columns] = (back if to_natural else forward)(
                np.ascontiguousarray(result[..., columns])
            )
    return result


@dataclass(frozen=True)
class Parameters:
    """Arrays are on the natural scale unless their name says `scaled`."""

    names: tuple[str, ...]
    scales: tuple[str, ...]
    range: Floats  # (2, parameters), within the bounds
    bounds: Floats  # (2, parameters), within the scale's domain
    nominal: Floats
    first_cluster: Mapping[int, Prior] = field(default_factory=dict)  # where it is not the range
    finest_step: float = 0.0  # for differences; below it they would see the objective's own noise
    # Decades beyond the range that all but linear parameters may go; or (2, parameters) for all.
    room: float | Floats = _DECADES_BEYOND_RANGE

    @classmethod
    def from_specs(cls, specs: Mapping[str, ParameterSpec]) -> "Parameters":
        scales = tuple(spec.chosen_scale for spec in specs.values())
        domain = np.array([_SCALES[scale][2] for scale in scales], float).T
        bounds = np.array([spec.limits for spec in specs.values()]).T.clip(*domain)
        written = np.array([spec.range for spec in specs.values()]).T
        middle = transform(transform(written, scales, False).mean(axis=0), scales, True)
        starts = np.array([spec.start for spec in specs.values()], float)
        nominal = np.where(np.isnan(starts), middle.clip(*bounds), starts)
        return cls(tuple(specs), scales, written.clip(*bounds), bounds, nominal)

    def __len__(self) -> int:
        return len(self.names)

    def among(self, kept: Sequence[int]) -> "Parameters":
        drawn = self.first_cluster
        return Parameters(
            tuple(self.names[index] for index in kept),
            tuple(self.scales[index] for index in kept),
            self.range[:, kept],
            self.bounds[:, kept],
            self.nominal[kept],
            {new: drawn[old] for new, old in enumerate(kept) if old in drawn},
            self.finest_step,
            self.room_of_each[:, kept],
        )

    @cached_property
    def natural_scales(self) -> tuple[str, ...]:
        """The scales on which to draw natural values. A logarithm's is linear."""
        return self.scales

    def to_scaled(self, x: Floats) -> Floats:
        return transform(x, self.scales, to_natural=False)

    def unclipped(self, z: Floats) -> Floats:
        return transform(z, self.scales, to_natural=True)

    def to_natural(self, z: Floats) -> Floats:
        # Clipped, because a bound's round trip through its scale may end a last digit outside.
        return self.unclipped(z).clip(*self.bounds)

    @cached_property
    def scaled_range(self) -> Floats:
        return self.to_scaled(self.range)

    @cached_property
    def scaled_bounds(self) -> Floats:
        farthest = np.array([_FARTHEST[scale] for scale in self.natural_scales])
        return self.to_scaled(self.bounds).clip(-farthest, farthest).clip(*self._walls)

    @cached_property
    def room_of_each(self) -> Floats:
        """(2, parameters): below and above."""
        if isinstance(self.room, np.ndarray):
            return self.room
        return np.tile(np.where(self.is_linear, np.inf, self.room), (2, 1))

    @cached_property
    def _walls(self) -> Floats:
        return self.scaled_range + np.array([[-1], [1]]) * self.room_of_each * self.decade

    @cached_property
    def width(self) -> Floats:
        """Of the range, on the solver's scale."""
        return self.scaled_range[1] - self.scaled_range[0]

    @cached_property
    def is_linear(self) -> Mask:
        return np.array(self.scales) == "linear"

    @cached_property
    def decade(self) -> Floats:
        """On the solver's scale. A decade of the odds stands for one, or half a linear range."""
        is_log = np.array(self.scales) == "log"
        return np.select([is_log, self.is_linear], [1, self.width / 2], math.log(10))

    def decades_out(self, z: Floats) -> Floats:
        """From the middle of each range. A linear parameter counts, as it may be an exponent."""
        return abs(z - self.scaled_range.mean(axis=0)) / self.decade

    def within(self, decades: float) -> "Parameters":
        """With room only so far from the middle of each range."""
        room = np.minimum(self.room_of_each, decades - self.width / self.decade / 2)
        return replace(self, room=room)

    def stretch(self, z: Floats) -> Floats:
        """The slope of the natural scale against the solver's."""
        x, scales = self.unclipped(z), np.array(self.natural_scales)
        slopes = {"log": math.log(10) * x, "logit": x * (1 - x), "correlation": 1 - x * x}
        return np.select([scales == name for name in slopes], list(slopes.values()), 1.0)

    def clip(self, z: Floats) -> Floats:
        return z.clip(*self.scaled_bounds)

    def is_out_of_room(self, z: Floats) -> Mask:
        """For each point: whether a parameter is within a decade of the end of its room."""
        return (np.minimum(z - self._walls[0], self._walls[1] - z) < self.decade).any(axis=-1)

    def is_extreme(self, z: Floats) -> Mask:
        """For each point: whether a parameter's square is close to overflow or underflow."""
        return np.asarray((abs(z[..., np.array(self.scales) == "log"]) > _LAST_DECADES).any(-1))

    def at_bound(self, z: Floats, within: float = 1e-3) -> Mask:
        """`within` a share of the range. Only the user's bounds count, not a scale's ends."""
        floor, ceiling = self.to_scaled(self.bounds)
        return np.minimum(z - floor, ceiling - z) < within * self.width

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """(count, parameters) on the solver's scale.

        Each point is uniform in the range; as a scrambled Sobol sequence they leave fewer gaps
        than independent draws, so the number of solutions varies less with the seed.
        """
        from scipy.stats import qmc

        unit = qmc.Sobol(len(self), rng=rng).random_base2((count - 1).bit_length())[:count]
        z = self.scaled_range[0] + self.width * unit
        for index, prior in self.first_cluster.items():
            candidates = prior.draw(rng, 20 * count)
            floor, ceiling = self.bounds[:, index]
            inside = candidates[(candidates > floor) & (candidates < ceiling)][:count]
            z[: len(inside), index] = self.among([index]).to_scaled(inside[:, None])[:, 0]
        return z

    def around_nominal(self, spread: float) -> "Parameters":
        """First points uniform within this fraction of the nominal values."""
        ends = np.sort([self.nominal * (1 - spread), self.nominal * (1 + spread)], axis=0)
        priors = {i: Prior("uniform", *ends[:, i]) for i in range(len(self)) if self.nominal[i]}
        return replace(self, first_cluster=priors)
