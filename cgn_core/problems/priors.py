"""Distributions of single parameters, for drawing the first cluster and for penalties."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field, FiniteFloat

from cgn_core.arrays import Floats
from cgn_core.files.documents import Schema

Transform = Callable[[Floats], Floats]
_AXES: dict[str, tuple[Transform, Transform]] = {
    "linear": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "log10": (np.log10, lambda z: 10**z),
    "logit": (lambda p: np.log(p) - np.log1p(-p), lambda z: 1 / (1 + np.exp(-z))),
    "correlation": (np.arctanh, np.tanh),
}


class PriorSpec(Schema):
    """Normal on the parameter's scale; on a log scale `sd` is in natural logarithms."""

    median: FiniteFloat
    sd: float = Field(gt=0, allow_inf_nan=False)

    def on(self, scale: str) -> "Prior":
        return Prior("normal", float(_AXES[scale][0](np.array(self.median))), self.sd, scale)


@dataclass(frozen=True)
class Prior:
    """`family(first, second)` on the axis `axis`: the value itself, or a transform of it."""

    family: Literal["uniform", "normal", "laplace"]
    first: float
    second: float
    axis: str = "linear"
    density_of_value: bool = (
        False  # a log-normal density, rather than a normal one of the logarithm
    )

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        values: Floats = getattr(rng, self.family)(self.first, self.second, count)
        return self.from_axis(values)

    def from_axis(self, values: Floats) -> Floats:
        return _AXES[self.axis][1](values)

    def distance(self, x: Floats) -> Floats:
        """From the location, in units of the scale."""
        on_axis = _AXES[self.axis][0](x)
        # Dividing a normal density of ln x by x only moves its centre.
        shift = self.second**2 if self.density_of_value and self.family == "normal" else 0.0
        return (on_axis - self.first + shift) / self.second

    def penalty(self, distance: Floats) -> Floats:
        """Return what it adds to -2 log L at this `distance`."""
        if self.family == "normal":
            return distance * distance
        return 2 * abs(distance) + 2 * self.tilt() * distance

    def tilt(self) -> float:
        """A log-Laplace penalty is 2 |distance| + 2 tilt distance."""
        return self.second if self.density_of_value and self.family == "laplace" else 0.0
