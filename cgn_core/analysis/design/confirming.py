"""What a candidate would do: its outcomes are simulated, added to the data, and analysed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import stats

from cgn_core import __version__
from cgn_core.analysis.design.candidates import Candidate
from cgn_core.analysis.design.truths import Present
from cgn_core.analysis.far_starts import wide_draws
from cgn_core.analysis.local_fits import Aim
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.run_points import Points, Pool, spread_out
from cgn_core.analysis.simulated.data import Sds, simulated
from cgn_core.analysis.simulated.ledger import Ledger
from cgn_core.analysis.simulated.performance import error_of_share
from cgn_core.analysis.simulated.verdicts import SKIPPED, Outcome, attempted, judged
from cgn_core.analysis.structure.labels import Structure, judge_structure
from cgn_core.arrays import Floats, Mask
from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.problem import Problem
from cgn_core.solvers.protocol import Request

if TYPE_CHECKING:
    from distributed import Client

_STREAM = 4  # of random numbers
_ROUND = 8  # outcomes of each candidate
_IN_FULL = 4  # for each mode, in the first round: outcomes of which every parameter is profiled
_PRECISE = 0.04  # a chance's Monte Carlo error at which a leader has had enough outcomes
# An analysis starts from the fits known now, so it needs fewer starts of its own.
_STARTS, _KNOWN_TRUTHS, _NEAR_MISSES = 12, 24, 8
# A further experiment hardly ever lowers a profile by so much of -2 log L against the best fit.
_SAFELY_ABOVE = 12.0
# Decades beyond where a side counts as open. Much further out a model can be slow to integrate.
# Less room can only leave more open.
_SPARE_ROOM = 3.0


class Basis(NamedTuple):
    """What the outcomes of every candidate share. Points are on the solver's scale."""

    truths: Floats
    modes: int
    starts: Floats
    room: float  # decades beyond the ranges
    sd: Sds
    seed: int
    options: AnalysisOptions


class _Experiment(NamedTuple):
    problem: Problem
    fresh: Mask
    structure: Structure


@dataclass
class Evidence:
    """One candidate's outcomes so far."""

    name: str
    experiment: _Experiment
    most: int
    settled: Mask  # the parameters that need no profile after the first round
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def closed(self) -> Floats:
        verdicts = np.array([outcome["verdict"] for outcome in self.outcomes])
        return np.isin(verdicts, ("identifiable", SKIPPED)).mean(axis=0)

    @property
    def error(self) -> Floats:
        return error_of_share(self.closed, len(self.outcomes))

    def next_round(self, modes: int) -> range:
        if not (done := len(self.outcomes)):
            return range(min(_IN_FULL * modes, _ROUND, self.most))
        is_open = np.ones(len(self.error), bool)
        is_open[: len(self.settled)] = ~self.settled
        if (self.error[is_open] <= _PRECISE).all():
            return range(0)
        return range(done, min((done // _ROUND + 1) * _ROUND, self.most))

    def add(self, outcomes: Sequence[Outcome]) -> None:
        self.outcomes += outcomes
        self.settled = self.settled & (self.closed[: len(self.settled)] == 1)


def basis_of(
    present: Present, truths: Floats, rivals: Floats, sd: Sds, seed: int, options: AnalysisOptions
) -> Basis:
    """Among the starts are optima just above the threshold, which new data may bring below it."""
    refiner, levels, parameters = (
        present.refiner,
        present.levels,
        present.refiner.problem.parameters,
    )
    rng, count = np.random.default_rng([seed, _STREAM]), options.starts
    count = max(1, int(count * refiner.diligence.share_of_starts))
    z = np.vstack([parameters.draw(rng, count), wide_draws(parameters, rng, count)])
    ceiling = _safely_above(present, options)
    ends = refiner.refine(z, Aim(1e-3 * levels.margin, threshold=ceiling, iterations=150))
    near = ends.z[(ends.objective > levels.threshold) & (ends.objective < ceiling)]
    near = near[spread_out(near, _NEAR_MISSES, parameters.width)]
    starts = np.vstack([present.modes, rivals, near, truths[:_KNOWN_TRUTHS]])
    options = options.model_copy(update={"starts": min(options.starts, _STARTS)})
    (low, high), known = parameters.scaled_range, np.vstack([present.box, truths])
    is_log = np.array(parameters.scales) == "log"
    beyond = np.maximum(low - known, known - high)[:, is_log].max(initial=0)
    room = min(float(np.max(parameters.room)), np.ceil(beyond) + options.distance + _SPARE_ROOM)
    return Basis(truths, len(present.modes), starts, room, sd, seed, options)


def _safely_above(present: Present, options: AnalysisOptions) -> float:
    levels = present.levels
    return levels.threshold + _SAFELY_ABOVE * levels.margin / stats.chi2.ppf(options.level, 1)


def settled_parameters(present: Present, options: AnalysisOptions) -> Mask:
    """Identifiable ones whose profiles, once above the threshold, rise far and stay there."""
    ceiling, found = _safely_above(present, options), []
    profiles = present.analysis["profile_objective"].values.T
    for verdict, heights in zip(present.analysis["verdict"].values, profiles, strict=True):
        heights = heights[~np.isnan(heights)]
        padded = np.pad(heights, 1, constant_values=np.inf)
        dips = (heights < np.minimum(padded[:-2], padded[2:])) & (
            heights > present.levels.threshold
        )
        dips[[0, -1]] = True
        found.append(verdict == "identifiable" and heights[dips].min() > ceiling)
    return np.array(found)


def evidence_for(
    candidate: Candidate,
    most: int,
    is_leader: bool,
    settled: Mask,
    fits: Floats,
    options: AnalysisOptions,
) -> Evidence:
    problem, fresh = candidate.experiment
    structure = judge_structure(problem, options.structure_seconds, fits)
    most = most if is_leader else min(most, 2 * _ROUND)
    return Evidence(candidate.name, _Experiment(problem, fresh, structure), most, settled)


def confirm(
    evidence: Sequence[Evidence], basis: Basis, ledger: Ledger, client: "Client | None"
) -> None:
    """In rounds, until each chance is known well enough. All candidates meet the same truths."""
    experiments = [_for_workers(own.experiment) if client else own.experiment for own in evidence]
    digests = [_digest(own, basis) for own in experiments]
    while any(rounds := [own.next_round(basis.modes) for own in evidence]):
        asked = [
            {
                f"{digest} {index} {skipped}": (number, index, skipped)
                for index in indices
                for skipped in [np.flatnonzero(own.settled).tolist() if indices.start else []]
            }
            for number, (own, digest, indices) in enumerate(
                zip(evidence, digests, rounds, strict=True)
            )
        ]
        questions = {key: question for own in asked for key, question in own.items()}
        ledger.complete(_outcome, (experiments, basis), questions, client)
        for own, keys in zip(evidence, asked, strict=True):
            own.add([ledger.outcomes[key] for key in keys])


def _for_workers(experiment: _Experiment) -> _Experiment:
    problem = experiment.problem
    return experiment._replace(problem=replace(problem, model=problem.model.isolated()))


def _digest(experiment: _Experiment, basis: Basis) -> str:
    problem, symbolic = experiment.problem, experiment.problem.symbolic
    design = symbolic and (symbolic.schedule, symbolic.covariates)
    at_truths = [
        model.simulate(problem.parameters.to_natural(basis.truths))
        for model in problem.derived.values()
    ]
    derived = [simulation.prediction for simulation in at_truths]
    noise = (problem.observations, problem.noise.assay, problem.tolerance)
    return fingerprint(
        problem.fingerprint, design, noise, experiment.fresh, derived, basis, __version__
    )


def _outcome(
    shared: tuple[Sequence[_Experiment], Basis], question: tuple[int, int, Sequence[int]]
) -> Outcome:
    (experiments, basis), (number, index, skipped) = shared, question
    work = partial(_analysed, experiments[number], basis, index, skipped)
    return attempted(work, experiments[number].problem)


def _analysed(experiment: _Experiment, basis: Basis, index: int, skipped: Sequence[int]) -> Outcome:
    parameters, truth = replace(experiment.problem.parameters, room=basis.room), basis.truths[index]
    rng = np.random.default_rng([basis.seed, _STREAM, 1 + index])
    x = parameters.to_natural(truth)
    problem = replace(experiment.problem, parameters=parameters)
    problem = simulated(problem, x, basis.sd, rng, experiment.fresh)
    z = parameters.clip(np.vstack([truth, basis.starts]))
    known = Points(z, Evaluator(problem).evaluate(Request(z, np.arange(len(z)))).objective)
    drawn = parameters.draw(rng, basis.options.starts)
    first, sound = Points(drawn, np.full(len(drawn), np.inf)), known.within(np.finfo(float).max)
    pool = Pool(first, known, np.zeros(len(z), np.int64), sound)
    return judged(problem, pool, basis.options, experiment.structure, skipped)
