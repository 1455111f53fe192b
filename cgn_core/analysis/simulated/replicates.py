"""`replicates`: data sets simulated on a problem's own design, each fitted and analysed."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cgn_core import __version__
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.run_points import Pool
from cgn_core.analysis.simulated.data import (
    Sds,
    best_of,
    refuse_hopeless,
    refuse_unsimulable,
    residual_sd,
    sd_attributes,
    simulated,
)
from cgn_core.analysis.simulated.ledger import Ledger
from cgn_core.analysis.simulated.options import ReplicateOptions
from cgn_core.analysis.simulated.performance import performance
from cgn_core.analysis.simulated.verdicts import Outcome, attempted, derived_at, judged
from cgn_core.analysis.stages import analyse, without_folders
from cgn_core.analysis.structure.labels import Structure, judge_structure
from cgn_core.arrays import Floats
from cgn_core.errors import InputError
from cgn_core.execution.fitting import fit, prepare_fit, with_defaults
from cgn_core.files.digests import as_attribute
from cgn_core.files.documents import Document
from cgn_core.problems.acting_scales import on_acting_scales
from cgn_core.problems.description import describe, probes
from cgn_core.problems.experiments import as_designed
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.problem import Problem, refuse_other_than_problem
from cgn_core.storage.trajectory import FORMAT_VERSION, versions

if TYPE_CHECKING:
    from distributed import Client

_STREAM = 3  # of random numbers; the bootstrap and the predictive check have 1 and 2
_TRUTH_DIGITS = 6  # of a best fit, which moves in the later ones as runs are added
# The options that change a verdict or a limit.
_DECISIVE = {"level", "threshold", "tolerance", "distance", "starts"}
_DECISIVE |= {"structure_seconds", "budget_seconds"}


@dataclass(frozen=True)
class Trial:
    """All that decides each replicate, but for its number."""

    problem: Problem
    truth: Floats
    sd: Sds  # of the outputs that have none
    seed: int
    solver: str
    settings: Mapping[str, Any]
    options: AnalysisOptions

    @classmethod
    def of(
        cls,
        problem: Problem,
        wanted: ReplicateOptions,
        analysis: xr.Dataset | None,
        solver: str | None,
        settings: Mapping[str, Any],
        options: AnalysisOptions,
    ) -> "Trial":
        """`analysis` is that of the problem's own data, where `needs_analysis` says so."""
        problem = on_acting_scales(problem)
        truth = problem.nominal
        sd: Sds = wanted.sd or options.tolerance or problem.tolerance or 1.0
        if needs_analysis(problem, wanted, options):
            assert analysis is not None
            if wanted.at == "best":
                best = problem.parameters.to_natural(best_of(problem, analysis))
                truth = _rounded(best, _TRUTH_DIGITS).clip(*problem.parameters.bounds)
            sd = wanted.sd or residual_sd(problem, analysis, options.tolerance)
        refuse_undefined(problem, truth)
        solver, settings = with_defaults(problem, solver, {"points": None, **settings}, None)
        return cls(as_designed(problem), truth, sd, wanted.seed, solver, settings, options)

    @cached_property
    def digest(self) -> str:
        problem, noise = self.problem, self.problem.noise
        derived = _rounded(derived_at(problem, probes(problem.parameters, 2)), 9)
        return fingerprint(
            (problem.fingerprint, problem.parameters.first_cluster, list(problem.derived), derived),
            (noise.assay, noise.drops_censored, problem.tolerance),
            problem.symbolic and problem.symbolic.schedule,  # it has the dropped samples too
            (_rounded(self.truth, 12), self.sd, self.seed, self.solver),
            sorted((key, value) for key, value in self.settings.items() if value is not None),
            self.options.model_dump(include=_DECISIVE),
            __version__,  # a later release may correct a verdict
        )

    def data(self, index: int) -> Problem:
        rng = np.random.default_rng([self.seed, _STREAM, index])
        return simulated(self.problem, self.truth, self.sd, rng)

    def run(self, indices: Iterable[int], ledger: Ledger, client: "Client | None" = None) -> None:
        if wanted := {str(i): i for i in indices if str(i) not in ledger.outcomes}:
            refuse_hopeless(self.problem, self.truth[None])
            with np.errstate(all="ignore"):
                structure = judge_structure(self.problem, self.options.structure_seconds)
            model = self.problem.model.isolated() if client else self.problem.model
            trial = replace(self, problem=replace(self.problem, model=model))
            ledger.complete(_replicate, (trial, structure), wanted, client)

    def dataset(self, count: int, ledger: Ledger) -> xr.Dataset:
        """Of those among the first `count` that the ledger has."""
        done = {i: ledger.outcomes[str(i)] for i in range(count) if str(i) in ledger.outcomes}
        problem = self.problem
        truth = np.append(self.truth, derived_at(problem, self.truth[None]))
        result = performance(problem, truth, done, self.options.level)
        return result.assign_attrs(
            format_version=FORMAT_VERSION,
            problem=problem.name,
            description=problem.description,
            fingerprint=problem.fingerprint,
            **as_attribute(problem.sources),
            warnings=[without_folders(text, problem) for text in describe(problem).warnings],
            recipe=self.digest,
            planned=int(problem.planned),
            count=count,
            seed=self.seed,
            **sd_attributes(problem, self.sd),
            fitted_by=self.solver,
            options=json.dumps(self.options.model_dump()),
            versions=json.dumps(versions()),
        )


def needs_analysis(problem: Problem, wanted: ReplicateOptions, options: AnalysisOptions) -> bool:
    """Whether the problem's own data must give the truth or the noise. Raises if they cannot."""
    refuse_unsimulable(problem)
    noise_is_known = bool(problem.noise.has_sd.all())
    if wanted.sd and noise_is_known:
        raise InputError(f"{problem.place}: `sd` is for outputs without one, and all have one.")
    if not problem.planned:
        return wanted.at == "best" or not (noise_is_known or wanted.sd)
    if wanted.at == "best":
        raise InputError(f"{problem.place}: a planned design has no best fit to simulate at.")
    if not (noise_is_known or wanted.sd or options.tolerance or problem.tolerance):
        raise InputError(
            f"{problem.place}: a planned design has no residuals to show its noise. Give `sd` "
            "under `observe`, or under `replicates` if the fits are not to know it."
        )
    return False


def refuse_undefined(problem: Problem, truth: Floats) -> None:
    for name, value in zip(problem.derived, derived_at(problem, truth[None])[0], strict=True):
        if not np.isfinite(value):
            raise InputError(f"{problem.place}: the derived quantity {name} has no true value.")


def _rounded(values: Floats, digits: int) -> Floats:
    return np.array([float(f"{value:.{digits}g}") for value in values.ravel()])


def _replicate(shared: tuple[Trial, Structure], index: int) -> Outcome:
    return attempted(partial(_fitted_and_judged, *shared, index), shared[0].problem)


def _fitted_and_judged(trial: Trial, structure: Structure, index: int) -> Outcome:
    problem = trial.data(index)
    run = prepare_fit(problem, trial.solver, index, trial.settings, Document("replicates"))
    pool = Pool.of([run.run(None).into_dataset()], problem.parameters)
    return judged(problem, pool, trial.options, structure)


def replicates(
    problem: Problem,
    count: int,
    analysis: xr.Dataset | None = None,
    *,
    solver: str | None = None,
    points: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    **options: Any,
) -> xr.Dataset:
    """Simulate data sets on the problem's own design and noise, and fit and analyse each.

    Parameters
    ----------
    problem : Problem
        It may be a planned design, which has no values.
    count : int
        More of them extend the fewer: a replicate depends on the seed and its number alone.
    analysis : xarray.Dataset, optional
        Of the problem's own data. It is made if the best fit or the residuals are needed.
    solver, points : optional
        As for `fit`.
    store : str or path, optional
        A directory that keeps each replicate as it ends, and from which a call continues.
    client : distributed.Client, optional
        Its workers take a replicate each.
    at : {"start", "best"}
        The true values.
    sd : float, optional
        For the outputs that have none; by default that of the best fit's residuals.
    seed : int, default 0
    **options
        Those of `analyse`, such as `level`.

    Returns
    -------
    xarray.Dataset
        `verdict`, `best`, `lower` and `upper` along `replicate` and `parameter`. Along `parameter`:
        `truth`, and `identifiable` (a share), `bias`, `width` and `coverage`, each with its Monte
        Carlo error, such as `bias_error`. Likewise along `derived`.

    Examples
    --------
    >>> problem = cgn.load_problem("config/problems/theophylline.yaml")
    >>> float(cgn.replicates(problem, 10).identifiable.sel(parameter="CL"))
    1.0
    """
    refuse_other_than_problem(problem, "replicates")
    arguments = Document("replicates")
    own = {name: options.pop(name) for name in ReplicateOptions.model_fields if name in options}
    wanted = arguments.validate(ReplicateOptions, {"count": count, **own})
    settings = arguments.validate(AnalysisOptions, options)
    if analysis is None and needs_analysis(problem, wanted, settings):
        run = fit(problem, solver, points, client=client)
        analysis = analyse(replace(problem, scenarios={}), run, client=client, **options)
    trial = Trial.of(problem, wanted, analysis, solver, {"points": points}, settings)
    prepare_fit(problem, trial.solver, 0, trial.settings, arguments)
    ledger = Ledger(None if store is None else Path(store, trial.digest))
    trial.run(range(wanted.count), ledger, client)
    return trial.dataset(wanted.count, ledger)
