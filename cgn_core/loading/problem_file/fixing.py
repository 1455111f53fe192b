"""The `fix` section: parameters that become constants."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.files.notes import warn
from cgn_core.loading.problem_file.schema import ProblemSpec
from cgn_core.population.covariance import Covariance
from cgn_core.problems.parameters import Parameters, ParameterSpec, transform


class Fixed(NamedTuple):
    spec: ProblemSpec  # without them
    constants: dict[str, float]
    omega: dict[str, float]  # variances and correlations of the random effects


def with_fixed(spec: ProblemSpec, shown: Mapping[str, str], document: Document) -> Fixed:
    """`shown` has the names that users see for the parameters of arms; `F` fixes every `F[...]`."""
    if not spec.fix:
        return Fixed(spec, {}, {})
    omega = Covariance.of(spec.random).specs
    specs = spec.parameters | omega
    # The middle of a range differs in its last digit between processors, and is fingerprinted.
    nominal = [float(f"{x:.14g}") for x in Parameters.from_specs(specs).nominal]
    starts = dict(zip(specs, nominal, strict=True))
    fixed: dict[str, float] = {}
    # One arm's own entry wins over that for all.
    for name, value in sorted(spec.fix.items(), key=lambda entry: "[" in entry[0]):
        meant = [
            own
            for own in specs
            if name in (shown.get(own, own), shown.get(own, own).partition("[")[0])
        ]
        if not meant:
            hint = suggest(name, [shown.get(own, own) for own in specs])
            hint = "Change it under `constants`." if name in spec.constants else hint
            raise document.error(("fix", name), f"no parameter has this name. {hint}")
        if value != "start" and meant[0] in spec.parameters:
            _note_if_beyond(specs[meant[0]], value, document.address("fix", name))
        fixed |= {own: starts[own] if value == "start" else float(value) for own in meant}
    for name in omega.keys() & fixed.keys():
        if not (fixed[name] >= 0 if name.startswith("var(") else abs(fixed[name]) < 1):
            cause = "a variance cannot be negative, and a correlation lies between -1 and 1."
            raise document.error(("fix", name), cause)
    free = {name: entry for name, entry in spec.parameters.items() if name not in fixed}
    if not free:
        raise document.error(("fix",), "it leaves nothing under `parameters` to estimate.")
    return Fixed(
        spec.model_copy(update={"parameters": free, "fix": dict(sorted(fixed.items()))}),
        {name: fixed[name] for name in spec.parameters if name in fixed},
        {name: fixed[name] for name in omega if name in fixed},
    )


def _note_if_beyond(entry: ParameterSpec, value: float, place: str) -> None:
    """The ends of a scale are fair values to hold, such as a rate of 0 or a fraction of 1."""
    ends = transform(np.array([[-np.inf], [np.inf]]), (entry.chosen_scale,), to_natural=True)
    low, high = np.clip(entry.limits, *ends.ravel())
    if not low <= value <= high:
        warn(f"{place}: {value:g} lies outside the parameter's domain, {low:g} to {high:g}.")
