"""Parameters on the scales on which they act, which is how an analysis sees them.

With `k = exp(lk)` the file says that `lk` is linear, but distances, walls and rounding errors are
those of `k` on a log scale. Here the solver's scale is log10 k, and the natural value stays `lk`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Mask
from cgn_core.problems.exponents import exponents
from cgn_core.problems.parameters import Parameters, transform
from cgn_core.problems.problem import Problem

_WIDEST = {"log": 250.0, "logit": 30.0}  # a range beyond this is no logarithm's or logit's


class Link(NamedTuple):
    """A parameter p acts as exp(rate * p) on a `log` scale, or as expit(p) on a `logit` one."""

    scale: str
    rate: float
    is_exact: bool = True  # a black box does not show the sign, nor every logit as one

    @property
    def factor(self) -> float:
        """From the parameter to the solver's scale, which rises with it."""
        return abs(self.rate) / math.log(10) if self.scale == "log" else 1.0

    def applied(self, x: Floats) -> Floats:
        """Return the back-transformed values."""
        with np.errstate(over="ignore"):
            return np.exp(self.rate * x) if self.scale == "log" else 1 / (1 + np.exp(-x))

    def relative_slope(self, x: float) -> float:
        """Return the size of the back-transformed value's relative change with the parameter."""
        return abs(self.rate) if self.scale == "log" else float(self.applied(np.array(-x)))

    def formula(self, argument: str) -> str:
        if self.scale == "logit":
            return f"expit({argument})"
        if self.rate < 0:
            argument = f"-({argument})" if " " in argument else f"-{argument}"
        if abs(self.rate) == 1:
            return f"exp({argument})"
        bare = self.rate > 0 and " " not in argument
        return f"{math.exp(abs(self.rate)):g}^{argument if bare else f'({argument})'}"


@dataclass(frozen=True)
class ActingParameters(Parameters):
    """`scales` are the acting ones. A class apart, as fingerprints hash the fields of its base."""

    links: tuple[Link | None, ...] = ()

    @cached_property
    def is_linked(self) -> Mask:
        return np.array([link is not None for link in self.links])

    @cached_property
    def _factors(self) -> Floats:
        return np.array([link.factor if link else 1.0 for link in self.links])

    @cached_property
    def natural_scales(self) -> tuple[str, ...]:
        return tuple(np.where(self.is_linked, "linear", self.scales).tolist())

    def to_scaled(self, x: Floats) -> Floats:
        return transform(x, self.natural_scales, to_natural=False) * self._factors

    def unclipped(self, z: Floats) -> Floats:
        return transform(z / self._factors, self.natural_scales, to_natural=True)

    def stretch(self, z: Floats) -> Floats:
        return super().stretch(z) / self._factors

    def among(self, kept: Sequence[int]) -> "ActingParameters":
        return _with_links(super().among(kept), [self.links[index] for index in kept])


def links_of(parameters: Parameters) -> tuple[Link | None, ...]:
    if isinstance(parameters, ActingParameters):
        return parameters.links
    return (None,) * len(parameters)


def back_transformed(parameters: Parameters) -> Parameters:
    """Return the quantities that act, such as `exp(lk)`, on the same solver's scale."""
    links = [link and link._replace(rate=abs(link.rate)) for link in links_of(parameters)]
    names = list(parameters.names)
    ends, bounds, nominal = (
        np.array(part) for part in (parameters.range, parameters.bounds, parameters.nominal)
    )
    for index, link in enumerate(links):
        if link:
            names[index] = link.formula(names[index])
            for part in (ends, bounds, nominal):
                part[..., index] = link.applied(part[..., index])
    return Parameters(tuple(names), parameters.scales, ends, bounds, nominal)


def on_acting_scales(
    problem: Problem, predict: Callable[[Floats], Floats] | None = None
) -> Problem:
    """Return the problem with each parameter on the scale on which its model uses it.

    A black box is evaluated to find that out, by `predict` if it is given.
    """
    parameters, symbolic = problem.parameters, problem.symbolic
    if isinstance(parameters, ActingParameters):
        return problem
    if symbolic is None:
        seen = exponents(parameters, predict or (lambda x: problem.simulate(x).prediction))
        found = {index: Link(*own, is_exact=False) for index, own in seen.items()}
        # It is never given a value that its scale rules out.
        unscaled = {index: parameters.bounds[:, index] for index in found}
    else:
        found = {index: Link(*own) for index, own in symbolic.links.items()}
        unscaled = {index: np.array(own) for index, own in symbolic.unscaled.items()}
    links: list[Link | None] = [None] * len(parameters)
    bounds = parameters.bounds.copy()
    for index, link in found.items():
        if abs(parameters.range[:, index]).max() * link.factor > _WIDEST[link.scale]:
            continue
        if parameters.is_linear[index]:
            links[index] = link
        # A positive range alone does not make a logarithm positive. The k of exp(-k) is a rate.
        elif index in unscaled and index not in problem.priors and link.rate != -1:
            links[index], bounds[:, index] = link, unscaled[index]
    if not any(links):
        return problem
    return replace(problem, parameters=_with_links(replace(parameters, bounds=bounds), links))


def _with_links(parameters: Parameters, links: Sequence[Link | None]) -> ActingParameters:
    scales = [
        link.scale if link else own for link, own in zip(links, parameters.scales, strict=True)
    ]
    return ActingParameters(
        parameters.names,
        tuple(scales),
        parameters.range,
        parameters.bounds,
        parameters.nominal,
        parameters.first_cluster,
        parameters.finest_step,
        parameters.room,
        tuple(links),
    )
