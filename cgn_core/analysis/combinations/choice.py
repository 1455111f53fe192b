"""An independent set of determined combinations, the simplest first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cgn_core.analysis.combinations.candidates import Candidates
from cgn_core.analysis.combinations.forms import Forms, formula, logarithm_of
from cgn_core.analysis.findings import Finding, Interval
from cgn_core.analysis.functions.climbing import Functions
from cgn_core.analysis.functions.limits import find_limits
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.structure.flatness import FlatDirections
from cgn_core.arrays import Floats
from cgn_core.problems.acting_scales import Link, back_transformed, links_of

_MOST_NAMED = 30
_ROUNDS = 8  # each profiles those that would be named if all of them were determined


@dataclass(frozen=True)
class Combination:
    """A form of the quantities that act. A product of exponentials is given as its logarithm."""

    formula: str
    form: Forms
    link: Link | None  # from that logarithm to the product
    values: Functions
    best: float
    finding: Finding


def find_combinations(
    region: Region, findings: Sequence[Finding], flat: FlatDirections | None
) -> list[Combination]:
    parameters = back_transformed(region.refiner.problem.parameters)
    candidates = Candidates(region, findings, flat)
    verdicts = np.array([finding.verdict for finding in findings])
    # Those that only tie separate modes together come last, as users seldom want them.
    is_open = ~np.isin(verdicts, ("identifiable", "multimodal"))
    forms = sorted(candidates.all(), key=lambda form: not (form.uses & is_open).any())
    x = parameters.to_natural(region.fits.z)
    expected = {i: _expected_verdict(region, form.values(x)[:, 0]) for i, form in enumerate(forms)}
    profiled: dict[int, Finding] = {}
    for _ in range(_ROUNDS):
        new = [index for index in _independent(forms, expected, verdicts) if index not in profiled]
        if not new:
            break

        def values(z: Floats, new: list[int] = new) -> Floats:
            return np.hstack([forms[index].values(parameters.to_natural(z)) for index in new])

        for index, found in zip(
            new, find_limits(region, values, np.zeros(len(new), bool)), strict=True
        ):
            profiled[index], expected[index] = found, found.verdict
            limits = np.array([found.lower, found.upper])
            if not (found.is_determined and candidates.is_narrow(forms[index], limits)):
                del expected[index]
    confirmed = {index: verdict for index, verdict in expected.items() if index in profiled}
    return [_named(region, forms[i], profiled[i]) for i in _independent(forms, confirmed, verdicts)]


def _named(region: Region, form: Forms, finding: Finding) -> Combination:
    """Write a form in the user's terms: `lCL - lV`, and not `exp(lCL) / exp(lV)`."""
    parameters = region.refiner.problem.parameters
    acting, links = back_transformed(parameters), links_of(parameters)
    own = {links[index] for index in np.flatnonzero(form.uses)}
    link = own.pop() if len(own) == 1 and form.signs.size == 1 else None
    link = link._replace(rate=abs(link.rate)) if link and link.scale == "log" else None

    def shown(values: Floats) -> Floats:
        return np.log(values) / link.rate if link else values

    def values(z: Floats) -> Floats:
        return shown(form.values(acting.to_natural(z)))

    name = logarithm_of(parameters.names, form) if link else formula(acting.names, form)
    intervals = [Interval(*shown(np.array(each)).tolist()) for each in finding.intervals]
    best = values(region.profiling.best[None]).item()
    return Combination(name, form, link, values, best, replace(finding, intervals=intervals))


def _expected_verdict(region: Region, values: Floats) -> str:
    """Hopeful, since the known fits do not fill a mode and only what is expected gets profiled."""
    lows, highs = np.transpose([(values[rows].min(), values[rows].max()) for rows in region.modes])
    gaps = np.sort(lows)[1:] - np.sort(highs)[:-1]
    return "multimodal" if (gaps > 2 * (highs - lows).max()).any() else "identifiable"


def _independent(forms: Sequence[Forms], verdicts: dict[int, str], own: Floats) -> list[int]:
    """Each adds to what earlier ones and the parameters, with verdicts `own`, already say.

    One with a single value adds something even if it follows from multimodal parameters.
    """
    # At a point where no two gradients are parallel by accident.
    x, unit = np.random.default_rng(0).uniform(0.5, 2, len(own)), np.eye(len(own))
    known = {
        "identifiable": unit[own == "identifiable"],
        "multimodal": unit[np.isin(own, ("identifiable", "multimodal"))],
    }
    chosen: list[int] = []
    for index, verdict in verdicts.items():
        gradient = forms[index].gradients(x)[0]
        rests = {kind: gradient - basis.T @ (basis @ gradient) for kind, basis in known.items()}
        adds = {kind: np.linalg.norm(rest) > 1e-8 for kind, rest in rests.items()}
        if adds[verdict] and len(chosen) < _MOST_NAMED:
            chosen.append(index)
            for kind in filter(adds.__getitem__, known):
                known[kind] = np.vstack([known[kind], rests[kind] / np.linalg.norm(rests[kind])])
    return chosen
