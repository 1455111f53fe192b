"""`analyse`: the stages of an analysis, in order."""

import json
import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cgn_core.analysis import bootstrap, cautions, headline, summaries
from cgn_core.analysis.cautions import Caution
from cgn_core.analysis.combinations.choice import Combination, find_combinations
from cgn_core.analysis.comparison import compare, shrinkage
from cgn_core.analysis.course import PROFILES, Course, course_of
from cgn_core.analysis.derived import derived_values
from cgn_core.analysis.findings import UNFINISHED, Finding
from cgn_core.analysis.functions.climbing import Functions
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.inference import Inference
from cgn_core.analysis.information import information_criteria
from cgn_core.analysis.noise_cautions import about_noise
from cgn_core.analysis.optima import find_optima, run_profiles
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.predictions import prediction_bands
from cgn_core.analysis.predictive_check import predictive_check
from cgn_core.analysis.prior_conflict import about_priors
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.run_points import Points, Pool
from cgn_core.analysis.standard_errors import error_table, standard_errors
from cgn_core.analysis.structure.at_fit import about_structure, structure_at_fit
from cgn_core.analysis.structure.labels import judge_structure
from cgn_core.analysis.subjects import fitted_curves
from cgn_core.analysis.thresholds import accepted_points
from cgn_core.analysis.wording import listed
from cgn_core.arrays import Floats
from cgn_core.cores import ONE_BLAS_THREAD
from cgn_core.errors import InputError
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.placement import make_evaluator
from cgn_core.files.digests import as_attribute
from cgn_core.files.documents import Document
from cgn_core.problems.acting_scales import on_acting_scales
from cgn_core.problems.description import describe
from cgn_core.problems.problem import Problem, refuse_other_than_problem
from cgn_core.storage.completeness import refuse_incomplete
from cgn_core.storage.journal import discard_journal
from cgn_core.storage.metadata import read_metadata
from cgn_core.storage.trajectory import FORMAT_VERSION, versions

if TYPE_CHECKING:
    from distributed import Client

_FEWEST_ACCEPTED = 5
_NOT_A_RUN = "analyse: `run` must be what `fit` returned, or a store of it opened in xarray."


def analyse(
    problem: Problem,
    run: xr.Dataset | Iterable[xr.Dataset],
    *,
    client: "Client | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Say which parameters the data determine, from re-optimised profile likelihoods.

    Parameters
    ----------
    problem : Problem
    run : xarray.Dataset, or several
        What `fit` returned. Several runs of the problem are pooled.
    client : distributed.Client, optional
        Its workers share the profiles. Without one, this machine's cores do.
    checkpoint : path, optional
        A directory in which to save progress, and from which to continue. It is removed at the end.
    budget_seconds : float, optional
        After so long, what is not finished is reported as `unfinished`.
    level : float, default 0.95
        Of the limits.
    threshold : {"auto", "likelihood", "f"}
        How much worse than the best a fit may be. `auto` allows for noise that was estimated from
        the same data.
    tolerance : float, optional
        The residuals' sd to assume where the data can be fitted exactly.
    bootstrap : int, default 0
        Refits of resampled data.
    **options
        Also `distance`, `starts`, `structure_seconds`, `accept`, `top`, `cutoff`, `resample` and
        `seed`, which the manual's page on results explains.

    Returns
    -------
    xarray.Dataset
        Along `parameter`: `verdict`, `structural`, `best`, the limits `lower` and `upper`, and what
        makes them, `lower_cause` and `upper_cause`. Likewise along `combination` and `derived`.
        `band` and `exposure` hold the scenarios' predictions. The attribute `summary` is the answer
        in words, and `warnings` lists the cautions.

    Examples
    --------
    >>> problem = cgn.load_problem("config/problems/theophylline.yaml")
    >>> cgn.analyse(problem, cgn.fit(problem)).verdict.values.tolist()
    ['multimodal', 'identifiable', 'multimodal']
    """
    refuse_other_than_problem(problem, "analyse")
    settings = Document("analyse").validate(AnalysisOptions, options)
    runs = list(_single_runs(run))
    path, labels = (
        Path(checkpoint) if checkpoint else None,
        [str(r.attrs.get("solver")) for r in runs],
    )
    result = run_analysis(make_evaluator(problem, client), runs, labels, settings, path)
    if path and not result.attrs["unfinished"]:
        discard_journal(path)
    return result


def _single_runs(run: xr.Dataset | Iterable[xr.Dataset]) -> Iterable[xr.Dataset]:
    """`Study.sel` stacks runs along `solver` and `seed`, and pads the shorter ones."""
    if not isinstance(run, xr.Dataset):
        if isinstance(run, str | xr.DataArray) or not isinstance(run, Iterable):
            raise InputError(_NOT_A_RUN)
        for each in run:
            yield from _single_runs(each)
    elif stacked := [name for name in ("solver", "seed") if name in run.dims]:
        for label in run[stacked[0]].values.tolist():
            yield from _single_runs(
                run.sel({stacked[0]: label}, drop=True).assign_attrs({stacked[0]: label})
            )
    elif "objective" not in run or "x" not in run:
        raise InputError(_NOT_A_RUN)
    else:
        _check_source(run)
        present = run["objective"].notnull().compute()
        if present.any():
            yield run.isel(
                iteration=present.any("point").values, point=present.any("iteration").values
            )


def _check_source(run: xr.Dataset) -> None:
    """Plain xarray opens a store of the first release with zeros in place of lost chunks."""
    source = Path(run.encoding.get("source", ""))
    if source.name and source.is_dir() and (metadata := read_metadata(source)):
        refuse_incomplete(source, metadata)


def run_analysis(
    evaluator: Evaluator,
    runs: Sequence[xr.Dataset],
    labels: Sequence[str],
    options: AnalysisOptions,
    checkpoint: Path | None = None,
) -> xr.Dataset:
    """The checkpoint is left for the caller to discard, once the result is safe."""
    acting = on_acting_scales(evaluator.problem, lambda x: evaluator.simulate(x, None).prediction)
    evaluator.use_parameters(acting.parameters)
    problem = evaluator.problem
    options = options.model_copy(update={"resample": bootstrap.kind_of(problem, options)})
    if problem.profiles_noise_out and options.tolerance not in (None, problem.tolerance):
        raise InputError(
            f"{problem.place}: where an output without `sd` is weighed against priors or other "
            "outputs, `tolerance` changes the fit itself. Give it in the problem, and fit again."
        )
    if not runs:
        raise InputError("analyse: there is no run to analyse.")
    if any(
        run.attrs.get("fingerprint", problem.fingerprint) != problem.fingerprint for run in runs
    ):
        raise InputError(
            f"{problem.place}: a run was made with another model or other data. Fit again."
        )
    with np.errstate(all="ignore"):
        pool = Pool.of(runs, problem.parameters)
    with (
        ONE_BLAS_THREAD,
        np.errstate(all="ignore"),
        course_of(evaluator, pool.final.objective, checkpoint, options.budget_seconds) as course,
    ):
        profiling, start = find_optima(evaluator, pool, options)
        course.stage, course.profiling = PROFILES, profiling
        run_profiles(profiling, options)
        with course.outside_the_budget("the structure"):
            structure = judge_structure(problem, options.structure_seconds)
            structure = structure_at_fit(structure, profiling, options.structure_seconds)
        course.stage = "what makes each limit"
        inference = Inference(profiling, structure, options)
        result, accepted, notes = _conclusions(course, inference, pool)
        notes += cautions.about_best_fit(runs, profiling, start)
        notes += about_priors(profiling, inference.without_priors, options.level)
        notes += cautions.about_accuracy(profiling)
        notes += cautions.about_profiles(profiling)
        notes += cautions.about_ends(result)
        notes += cautions.about_unconfirmed(inference.named_findings())
        notes += about_structure(result, structure, profiling)
        result = result.merge(compare(runs, labels, profiling.levels.threshold), join="exact")
        result["shrinkage"] = ("parameter", shrinkage(pool.first.z, accepted.z))
        best = problem.parameters.to_natural(profiling.best)
        result.update(predictive_check(problem, best, options.level, options.seed))
        refits = partial(_add_bootstrap, result, profiling, accepted, options)
        notes += course.attempt("the bootstrap's refits", refits, [])
        notes += cautions.about_budget(course.left_out, profiling)
        notes += about_noise(result, profiling, options)
        notes += cautions.about_runs(result, profiling, accepted)
        criteria = {} if profiling.out_of_time else information_criteria(problem, best)
        reading = describe(problem)
        notes += [Caution(without_folders(text, problem)) for text in reading.warnings]
    return result.assign_attrs(
        format_version=FORMAT_VERSION,
        problem=problem.name,
        fingerprint=problem.fingerprint,
        **as_attribute(problem.sources),
        summary=headline.summary(result, [note.headline for note in notes if note.headline]),
        warnings=[
            note.text for note in sorted(notes, key=lambda note: not note.headline) if note.text
        ],
        structure=inference.structure.summary,
        reading=list(reading.lines),
        best_objective=profiling.levels.best,
        threshold=profiling.levels.threshold,
        unfinished=int(bool(course.left_out)),
        **criteria,
        threshold_rule=profiling.threshold.rule,
        evaluation_count=evaluator.evaluations,
        options=json.dumps(options.model_dump()),
        versions=json.dumps(versions()),
    )


def without_folders(text: str, problem: Problem) -> str:
    """A report is sent to others, and is the same wherever it was made."""
    return text.replace(f"{problem.path.parent}{os.sep}", "") if problem.path else text


def _accepted(
    profiling: Profiling, pool: Pool, options: AnalysisOptions
) -> tuple[Points, list[Caution]]:
    problem, levels = profiling.refiner.problem, profiling.levels
    accepted = pool.final.take(accepted_points(pool.final.objective, levels.threshold, options))
    if not len(accepted.z) and options.accept == "absolute":
        raise InputError(
            f"{problem.place}: no point is below the cutoff; the best is {levels.best:.6g}."
        )
    if len(accepted.z) >= _FEWEST_ACCEPTED or options.accept != "threshold":
        return accepted, []
    note = Caution(
        f"The runs have {len(accepted.z)} point(s) within the threshold, so the accepted "
        "set is filled up with points from the profiles."
    )
    return Points.join([accepted, profiling.optimised.within(levels.threshold)]), [note]


def _conclusions(
    course: Course, inference: Inference, pool: Pool
) -> tuple[xr.Dataset, Points, list[Caution]]:
    """Return all that is read from the profiles or built on them, and the accepted set."""
    profiling, options = inference.profiling, inference.options
    problem, parameters = profiling.refiner.problem, profiling.refiner.problem.parameters
    accepted, notes = _accepted(profiling, pool, options)
    combinations: list[Combination] = []
    bands = xr.Dataset()

    def further(region: Region) -> list[tuple[Functions, list[Finding]]]:
        nonlocal combinations, bands
        combine = partial(find_combinations, region, inference.findings, inference.flat)
        combinations = course.attempt("the combinations", combine, [])
        predict = partial(prediction_bands, region, accepted.z)
        bands = course.attempt("the predictions", predict, xr.Dataset())
        return [(own.values, [own.finding]) for own in combinations]

    course.stage = "the derived quantities"
    inference.settle(further)
    findings, best = inference.findings, parameters.to_natural(profiling.best)
    cut_short = [PROFILES] * any(own.out_of_time for own in inference.profilings)
    cut_short += ["the derived quantities"] * any(
        own.verdict == UNFINISHED for own in inference.derived
    )
    course.left_out[:0] = cut_short
    errors: xr.Dataset = course.attempt(
        "the standard errors",
        partial(standard_errors, profiling.refiner, profiling.best, findings),
        error_table(best * np.nan, best, [None] * len(best)),
    )
    course.stage, fit = "the fit itself", _best_fit(problem, best)
    derived = derived_values(problem, profiling.best[None])[0]
    parts = [
        summaries.verdicts(profiling, findings),
        inference.structure.as_dataset(),
        errors,
        summaries.modes(profiling, accepted),
        summaries.combination_table(combinations, accepted.z),
        summaries.findings_table("derived", list(problem.derived), derived, inference.derived),
        summaries.pair_profiles(profiling, findings, combinations),
        bands,
        fit,
        fitted_curves(problem, fit, best, parameters.to_natural(accepted.z)),
    ]
    return xr.merge(parts, compat="override", join="exact"), accepted, notes


def _add_bootstrap(
    result: xr.Dataset, profiling: Profiling, accepted: Points, options: AnalysisOptions
) -> list[Caution]:
    if not options.bootstrap:
        return []
    if objection := bootstrap.objection(profiling.refiner.problem, options):
        return [Caution(f"No bootstrap was run: {objection}.")]
    starts = accepted.z if len(accepted.z) else profiling.best[None]
    replicates, patchy = bootstrap.bootstrap(profiling, starts, options)
    result["bootstrap_x"] = (("replicate", "parameter"), replicates)
    for name, share in (("lower", 1 - options.level), ("upper", 1 + options.level)):
        result[f"bootstrap_{name}"] = ("parameter", np.quantile(replicates, share / 2, axis=0))
    if not patchy.any():
        return []
    names = listed(result["parameter"].values[patchy])
    text = f"Resampling often leaves {names} unchanged, so the bootstrap's limits"
    return [Caution(f"{text} are too narrow there.")]


def _best_fit(problem: Problem, x: Floats) -> xr.Dataset:
    simulation = problem.simulate(x[None])
    residual = problem.residuals(simulation)
    details = problem.model.details(x[None])
    if "iwres" in details:  # a population's residuals are weighted at each subject's mode
        residual = -details["iwres"].data
    fit = xr.Dataset(
        {
            "prediction": (("point", "observation"), simulation.prediction),
            # A censored sample may have a prediction or an sd of 0.
            "residual": (
                ("point", "observation"),
                np.where(np.isfinite(residual), residual, np.nan),
            ),
            **{name: tuple(entry) for name, entry in details.items()},
        }
    ).isel(point=0)
    return fit.rename({name: f"best_{name}" for name in fit.data_vars})
