"""Distributions of single parameters, for drawing the first cluster and for penalties."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cgn_core.arrays import Floats


@dataclass(frozen=True)
class Prior:
    """`family(first, second)` on the axis `axis`: the value itself or a logarithm of it."""

    family: Literal["uniform", "normal", "laplace"]
    first: float
    second: float
    axis: Literal["linear", "log", "log10"] = "linear"
    density_of_value: bool = (
        False  # a log-normal density, rather than a normal one of the logarithm
    )

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        values: Floats = getattr(rng, self.family)(self.first, self.second, count)
        return self.from_axis(values)

    def from_axis(self, values: Floats) -> Floats:
        return (
            values
            if self.axis == "linear"
            else np.exp(values)
            if self.axis == "log"
            else 10**values
        )

    def distance(self, x: Floats) -> Floats:
        """From the location, in units of the scale."""
        on_axis = x if self.axis == "linear" else np.log(x) if self.axis == "log" else np.log10(x)
        # Dividing a normal density of ln x by x only moves its centre.
        shift = self.second**2 if self.density_of_value and self.family == "normal" else 0.0
        return (on_axis - self.first + shift) / self.second

    def tilt(self) -> float:
        """A log-Laplace penalty is 2 |distance| + 2 tilt distance."""
        return self.second if self.density_of_value and self.family == "laplace" else 0.0
