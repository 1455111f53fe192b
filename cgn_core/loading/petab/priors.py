"""The priors of PEtab's format 2.

Solvers know normal and Laplace priors. Any other is one of those in a distance of its own, chosen
so that the penalty is -2 log of the density over that at the mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.loading.petab.files import Line, cell, number_in
from cgn_core.problems.priors import Prior


def _signed_root(side: Floats, penalty: Floats) -> Floats:
    return np.sign(side) * np.sqrt(np.maximum(penalty, 0))


@dataclass(frozen=True)
class Cauchy(Prior):
    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.first + self.second * rng.standard_cauchy(count)

    def distance(self, x: Floats) -> Floats:
        z = (x - self.first) / self.second
        return _signed_root(z, 2 * np.log1p(z * z))


@dataclass(frozen=True)
class Rayleigh(Prior):
    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.rayleigh(self.second, count)

    def distance(self, x: Floats) -> Floats:
        ratio = x / self.second
        return _signed_root(ratio - 1, (ratio - 1) * (ratio + 1) - 2 * np.log(ratio))


@dataclass(frozen=True)
class Gamma(Prior):
    """Of shape `first` and scale `second`. With a shape below 1, its mode is the lower bound."""

    mode: float = 0.0

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.gamma(self.first, self.second, count)

    def distance(self, x: Floats) -> Floats:
        fall = (x - self.mode) / self.second - (self.first - 1) * np.log(x / self.mode)
        return _signed_root(x - self.mode, 2 * fall) if self.family == "normal" else fall


def _gamma(shape: float, scale: float, floor: float) -> Prior:
    if shape == 1:
        return Prior("laplace", 0.0, scale)
    if shape > 1:
        return Gamma("normal", shape, scale, mode=(shape - 1) * scale)
    return Gamma("laplace", shape, scale, mode=floor)


# How many parameters each has, whether the first is a location, and the prior given them and the
# lower bound. The uniform ones are told by their bounds.
_FAMILIES: dict[str, tuple[int, bool, Callable[..., Prior | None]]] = {
    "uniform": (2, True, lambda *_: None),
    "normal": (2, True, lambda mean, sd, _: Prior("normal", mean, sd)),
    "laplace": (2, True, lambda location, scale, _: Prior("laplace", location, scale)),
    "cauchy": (2, True, lambda location, scale, _: Cauchy("normal", location, scale)),
    "log-uniform": (2, False, lambda a, b, floor: Prior("laplace", math.log(floor), 1.0, "log")),
    "log-normal": (2, True, lambda mean, sd, _: Prior("normal", mean, sd, "log", True)),
    "log-laplace": (2, True, lambda at, scale, _: Prior("laplace", at, scale, "log", True)),
    "gamma": (2, False, _gamma),
    "chisquare": (1, False, lambda freedom, floor: _gamma(freedom / 2, 2.0, floor)),
    "exponential": (1, False, lambda scale, floor: _gamma(1.0, scale, floor)),
    "rayleigh": (1, False, lambda scale, _: Rayleigh("normal", 0.0, scale)),
}
_ON_ALL_NUMBERS = ("normal", "laplace", "cauchy")


def read_prior(line: Line, bounds: Floats) -> tuple[Prior | None, Floats]:
    """The prior in the objective, and the bounds within its domain."""
    kind, written = cell(line, "priorDistribution"), cell(line, "priorParameters")
    if not kind and written:
        raise line.error("priorParameters needs a priorDistribution.")
    if not kind or (kind == "uniform" and not written):
        return None, bounds
    if kind not in _FAMILIES:
        raise line.error(f"the prior {kind!r} is not supported, only {', '.join(_FAMILIES)}.")
    count, has_location, build = _FAMILIES[kind]
    values = [number_in(part, f"{line.place}: priorParameters") for part in written.split(";")]
    if len(values) != count:
        raise line.error(f"a {kind} prior takes {count} priorParameters, not {len(values)}.")
    is_interval = kind.endswith("uniform")
    sizes = (
        [values[1] - values[0], *values[: not has_location]]
        if is_interval
        else values[has_location:]
    )
    if not all(size > 0 for size in sizes) or not (is_interval or np.isfinite(values).all()):
        raise line.error(f"priorParameters is {written!r}, which a {kind} prior cannot have.")
    domain = values if is_interval else (-math.inf if kind in _ON_ALL_NUMBERS else 0, math.inf)
    bounds = bounds.clip(*domain)
    if not bounds[0] < bounds[1]:
        raise line.error(f"its {kind} prior leaves no room between the bounds.")
    prior = build(*values, bounds[0])
    if isinstance(prior, Gamma) and not prior.mode:
        raise line.error(f"this {kind} prior is infinite at 0, so it needs a lowerBound above 0.")
    return prior, bounds
