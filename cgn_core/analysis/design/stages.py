"""`design`: truths, a screen of the candidates, and the leaders confirmed."""

import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cgn_core.analysis.design.advice import advice
from cgn_core.analysis.design.candidates import given_candidates, single_samples
from cgn_core.analysis.design.confirming import (
    Evidence,
    basis_of,
    confirm,
    evidence_for,
    settled_parameters,
)
from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.design.remedies import Remedy, find_remedies
from cgn_core.analysis.design.screening import find_rivals, leaders
from cgn_core.analysis.design.truths import Present, draw_truths
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.simulated.data import (
    best_of,
    refiner_at,
    refuse_unknown_noise,
    refuse_unsimulable,
    residual_sd,
    sd_attributes,
)
from cgn_core.analysis.simulated.ledger import Ledger
from cgn_core.analysis.simulated.performance import by_kind
from cgn_core.analysis.simulated.verdicts import FAILED, SKIPPED, limits_of
from cgn_core.analysis.structure.labels import UNIDENTIFIABLE, judge_structure
from cgn_core.arrays import Array, Floats, Mask
from cgn_core.cores import ONE_BLAS_THREAD
from cgn_core.errors import InputError
from cgn_core.files.digests import as_attribute
from cgn_core.files.documents import Document
from cgn_core.problems.acting_scales import on_acting_scales
from cgn_core.problems.problem import Problem, refuse_other_than_problem
from cgn_core.storage.trajectory import FORMAT_VERSION, versions

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)
_FEWEST_TRUTHS = 24  # the screen and the starts need some, however few outcomes are wanted


def design(
    problem: Problem,
    analysis: xr.Dataset,
    *,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    **options: Any,
) -> xr.Dataset:
    """Say which further experiment would determine what the data leave open.

    The experiments are the problem's `candidates`, or else single further samples. Each one's
    outcomes are simulated at truths drawn from all that fits now, and analysed with the data.

    Parameters
    ----------
    problem : Problem
    analysis : xarray.Dataset
        What `analyse` returned. Its level and other options hold here too.
    store : str or path, optional
        A directory that keeps each outcome as it ends, and from which a call continues.
    client : distributed.Client, optional
        Its workers take an outcome each.
    outcomes : int, default 100
        The most that are analysed for one candidate. A chance near 0 or 1 takes fewer.
    leaders : int, default 4
        How many get so many, chosen by a cheap screen. Other candidates get 16, and other single
        samples are left out.
    seed : int, default 0

    Returns
    -------
    xarray.Dataset
        Along `candidate`, the best first, and `parameter`: `closed`, the chance that the parameter
        is identifiable afterwards, with `closed_error`; the median limits `lower` and `upper`; and
        `ruled_out`, by the structure. Likewise along `derived`. `lifts` says which further output
        or dose would lift what is ruled out. The attribute `summary` is the answer in words.

    Examples
    --------
    >>> problem = cgn.load_problem("config/problems/bioavailability.yaml")
    >>> result = cgn.design(problem, cgn.analyse(problem, cgn.fit(problem)))
    >>> result.candidate.values[0].item()
    'intravenous dose'
    """
    refuse_other_than_problem(problem, "design")
    settings = Document("design").validate(DesignOptions, options)
    return run_design(problem, analysis, settings, None if store is None else Path(store), client)


def run_design(
    problem: Problem,
    analysis: xr.Dataset,
    wanted: DesignOptions,
    store: Path | None = None,
    client: "Client | None" = None,
) -> xr.Dataset:
    refuse_unsimulable(problem)
    problem = on_acting_scales(problem)
    best = best_of(problem, analysis)
    options = Document("the analysis").validate(
        AnalysisOptions, json.loads(analysis.attrs["options"])
    )
    with ONE_BLAS_THREAD, np.errstate(all="ignore"):
        present = Present(refiner_at(problem, best), analysis.compute())
        sd = residual_sd(problem, analysis, options.tolerance)
        rng = np.random.default_rng(wanted.seed)
        truths = draw_truths(present, max(wanted.outcomes, _FEWEST_TRUTHS), rng)
        x = problem.parameters.to_natural(truths)
        candidates = given_candidates(problem, x) or single_samples(problem)
        for candidate in candidates if problem.candidates else ():
            refuse_unknown_noise(candidate.whole, sd)
        rivals, screened = find_rivals(present, truths, options.distance), len(candidates)
        first = candidates
        if len(candidates) > wanted.leaders or not problem.candidates:
            first = leaders(present, candidates, truths, rivals, sd, options)[: wanted.leaders]
        if not (candidates := candidates if problem.candidates else first):
            raise InputError(
                f"{problem.place}: no further sample can be predicted. Give `candidates`."
            )
        log.info(
            "%s: analysing outcomes of %d of %d candidates.",
            problem.name,
            len(candidates),
            screened,
        )
        settled, names = settled_parameters(present, options), [own.name for own in first]
        fits = np.array([best, truths[0]])
        evidence = [
            evidence_for(own, wanted.outcomes, own.name in names, settled, fits, options)
            for own in candidates
        ]
        basis = basis_of(present, truths, rivals.z, sd, wanted.seed, options)
        confirm(evidence, basis, Ledger(store), client)
        structure = judge_structure(problem, options.structure_seconds, fits)
        remedies, untried = find_remedies(problem, structure, options.structure_seconds, fits)
        mode = present.mode_of(truths)
        result = _dataset(problem, present.analysis, evidence, mode == mode[0]).merge(
            _remedy_table(problem, remedies), compat="override", join="exact"
        )
    failures = [outcome["failure"] for own in evidence for outcome in own.outcomes]
    result = result.assign(truth=(("draw", "parameter"), x)).assign_attrs(
        format_version=FORMAT_VERSION,
        problem=problem.name,
        fingerprint=problem.fingerprint,
        **as_attribute(problem.sources),
        screened=screened,
        single_samples=int(not problem.candidates),
        remedies_untried=untried,
        failure=next(filter(None, failures), ""),
        **sd_attributes(problem, sd),
        options=json.dumps(options.model_dump()),
        design_options=json.dumps(wanted.model_dump()),
        versions=json.dumps(versions()),
    )
    return result.assign_attrs(summary=advice(result))


def _dataset(
    problem: Problem, analysis: xr.Dataset, evidence: Sequence[Evidence], in_best_mode: Mask
) -> xr.Dataset:
    now = dict(zip(analysis["derived"].values, analysis["derived_verdict"].values, strict=True))
    verdict = np.array(
        [*analysis["verdict"].values, *(now.get(n, "unknown") for n in problem.derived)]
    )
    rows = [
        {"closed": own.closed, "closed_error": own.error, **_limits(own, in_best_mode)}
        for own in evidence
    ]
    arrays = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    closing = arrays["closed"][:, verdict != "identifiable"].sum(axis=1)
    finite = np.isfinite(arrays["width"]).all(axis=0)
    order = np.lexsort((np.log(arrays["width"][:, finite]).sum(axis=1), -closing))
    ruled_out = [own.experiment.structure.labels == UNIDENTIFIABLE for own in evidence]
    failures = [sum(bool(outcome["failure"]) for outcome in own.outcomes) for own in evidence]
    result = by_kind(problem, arrays, "candidate").assign(
        ruled_out=(("candidate", "parameter"), ruled_out),
        outcomes=("candidate", [len(own.outcomes) for own in evidence]),
        failures=("candidate", failures),
    )
    result = result.merge(by_kind(problem, {"verdict": verdict}), compat="override", join="exact")
    return result.assign_coords(candidate=[own.name for own in evidence]).isel(candidate=order)


def _limits(evidence: Evidence, in_best_mode: Mask) -> dict[str, Floats]:
    """Medians over the outcomes of one mode, as a mixture's limits would be no outcome's."""
    outcomes = evidence.outcomes
    (lower, upper), best = limits_of(outcomes), np.array([own["best"] for own in outcomes])
    known = ~np.isin([own["verdict"] for own in outcomes], (SKIPPED, FAILED))
    alike = known & in_best_mode[: len(outcomes), None]
    return {
        "lower": _median(lower, alike),
        "upper": _median(upper, alike),
        "width": _median((upper - lower) / abs(best), alike),
    }


def _median(values: Floats, used: Mask) -> Floats:
    columns = [own[rows] for own, rows in zip(values.T, used.T, strict=True)]
    return np.array([np.median(own) if len(own) else np.nan for own in columns])


def _remedy_table(problem: Problem, remedies: Sequence[Remedy]) -> xr.Dataset:
    lifts: Array = np.array([remedy.lifts for remedy in remedies], bool)
    return xr.Dataset(
        {
            "lifts": (("remedy", "parameter"), lifts.reshape(-1, len(problem.parameters))),
            "remedy_kind": ("remedy", np.array([remedy.kind for remedy in remedies], str)),
            "remedy_state": ("remedy", np.array([remedy.state for remedy in remedies], str)),
        }
    )
