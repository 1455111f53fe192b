"""The reasons to be careful with the answer."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import (
    BOUND,
    DATA,
    FAILURE,
    INTEGRATION,
    POSITIVITY,
    PRIOR,
    ROUNDING,
    STALLED,
    UNCREDITED,
    WALL,
    Finding,
)
from cgn_core.analysis.headline import borrowed_limits
from cgn_core.analysis.optima import StartValues
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.rounding.accuracy import integration_errors
from cgn_core.analysis.run_points import Points, trust_in
from cgn_core.analysis.wording import listed
from cgn_core.execution.jumps import largest_jump, line_through
from cgn_core.population.missed_modes import missed_modes

_DISAGREEMENT = 0.3  # in shrinkage
_PILED = 0.2  # of the accepted fits
_BETTER, _INEXACT = 0.01, 0.05  # of the threshold's margin
_DOUBTS = {
    ROUNDING: "the model's rounding errors or an overflow show there. A form without cancellation, "
    "such as `-expm1(-x)` for `1 - exp(-x)`, may reach further. With ODEs, so may a lower `atol` "
    "and `rtol`",
    INTEGRATION: "the equations are not integrated exactly enough there, as when a state falls "
    "below `atol`. Lower `atol` and `rtol` under `ode`, or integrate that state's logarithm",
    FAILURE: "the model fails, as by an overflow or underflow, before the other parameters can "
    "follow. Other units, or a ratio such as `(C / EC50)^n`, may avoid that",
    WALL: "another parameter would have to pass the largest or smallest number there is. Centre "
    "or rescale what it multiplies",
}
_UNCONFIRMED = {
    doubt: f"The fit gets worse toward {{}}, but {reason}. Such an end has the cause `numerical`, "
    "and is reported as open."
    for doubt, reason in _DOUBTS.items()
} | {
    STALLED: "The search for {} stopped at fits within the threshold. The true limit may be "
    "narrower than is reported. To profile it, make that quantity a parameter.",
    UNCREDITED: "Without the priors, {} could not be confirmed. The data may make it after all.",
}


class Caution(NamedTuple):
    text: str
    headline: str = ""  # if it changes the conclusion


def about_best_fit(
    runs: Sequence[xr.Dataset], profiling: Profiling, start: StartValues
) -> Iterator[Caution]:
    levels = profiling.levels
    leader = min(runs, key=lambda run: float(run["objective"][-1].min()))
    stored, slight = float(leader["objective"][-1].min()), _BETTER * levels.margin
    if levels.best - stored > slight and not profiling.refiner.is_rough:
        yield Caution(
            f"The runs' best objective, {stored:.6g}, is owed to the model's numerical errors. All "
            f"results here use {levels.best:.6g}. Narrower ranges or `bounds` keep a fit from them."
        )
    if stored - levels.best <= slight:
        # A search's doubts stand only if no other that is as good is free of them.
        searches = [
            trust
            for run in runs
            if levels.best - slight <= float(run["objective"][-1].min()) <= levels.threshold
            and (trust := trust_in(run))
        ]
        if searches:
            surest = max(searches, key=lambda own: (not own.warning, own.finds))
            yield Caution(surest.warning, surest.warning or surest.words)
        return
    finder, missed = (
        "The analysis found",
        "The runs missed the best fit, and a better one may exist.",
    )
    if start.given < stored - slight:
        finder = (
            f"The start values, at {start.given:.6g}, beat the runs. They and the analysis give"
        )
    elif start.polished < levels.best + slight and stored > levels.threshold:
        finder = "The start values lead to"
    yield Caution(
        f"{finder} a better fit than any run: {levels.best:.6g} against {stored:.6g}. "
        "All results here use it.",
        missed * (stored > levels.threshold),
    )


def about_accuracy(profiling: Profiling) -> Iterator[Caution]:
    refiner, levels = profiling.refiner, profiling.levels
    if not refiner.problem.model.tolerance or profiling.out_of_time:
        return
    usual = refiner.evaluate(profiling.best[None]).objective.item()
    exact = usual + integration_errors(refiner, profiling.best[None]).item()
    if _INEXACT * levels.margin < abs(exact - usual) < np.inf:
        yield Caution(
            f"Integrated far more exactly, the best fit's objective is {exact:.6g}, not "
            f"{usual:.6g}. Lower `rtol` and `atol` under `ode`, and fit again. A state that is far "
            "smaller than the others needs an `atol` below its size.",
            "The equations are not integrated exactly enough, so these limits may be wrong.",
        )


def about_runs(result: xr.Dataset, profiling: Profiling, accepted: Points) -> Iterator[Caution]:
    parameters = profiling.refiner.problem.parameters
    names, solvers = np.array(parameters.names), result["run_solver"].values
    runs = np.array(
        [
            f"{solver} seed {seed}"
            for solver, seed in zip(solvers, result["run_seed"].values, strict=True)
        ]
    )
    if (late := ~result["run_converged"].values).any():
        yield Caution(
            f"Not converged at the last iteration: {listed(runs[late])}. More iterations may find "
            "more solutions."
        )
    if (piled := parameters.at_bound(accepted.z).mean(axis=0) > _PILED).any():
        yield Caution(
            f"The best fits pile up at a bound of {listed(names[piled])}. The bound, not the "
            "data, holds them there."
        )
    for solver in dict.fromkeys(solvers):
        own = result["run_shrinkage"].values[solvers == solver].clip(0, 1)
        own = own[~np.isnan(own).any(axis=1)]
        if len(own) > 1 and (differs := np.ptp(own, axis=0) > _DISAGREEMENT).any():
            yield Caution(
                f"The seeds of {solver} disagree on the shrinkage of {listed(names[differs])}. "
                "More points would steady it; the verdicts do not rest on it."
            )


def about_profiles(profiling: Profiling) -> Iterator[Caution]:
    names = np.array(profiling.refiner.problem.parameters.names)
    if not profiling.complete and not profiling.out_of_time:
        yield Caution(
            "Some profiles did not settle. An end that could not be confirmed is reported as open.",
            "Some profiles did not settle, so an open end may be closed after all.",
        )
    problem = profiling.refiner.problem
    if text := missed_modes(problem, problem.parameters.to_natural(profiling.best)):
        yield Caution(
            f"At the best fit {text}",
            "Some subjects' random effects are poorly estimated, so these limits are in doubt.",
        )
    if problem.model.has_jumps and not profiling.out_of_time:
        yield from _about_jumps(profiling)
    if profiling.refiner.is_rough:
        yield Caution(
            "The model is not smooth. The threshold is raised by how far optimisations scatter, "
            "modes are not told apart, and the limits are rough.",
            "The model is not smooth, so the limits are rough.",
        )
    finished = [profile for profile in profiling.profiles if not profile.unfinished]
    if failing := [names[p.index] for p in finished if p.ends_in_failure()]:
        yield Caution(
            f"The model fails, or a constraint is broken, next to values of {listed(failing)} "
            "that still fit. Such an end is reported as open."
        )
    if periodic := [names[p.index] for p in finished if p.recurs()]:
        yield Caution(
            f"Values of {listed(periodic)} that fit keep recurring outside the range, as a "
            "phase's do. Both ends are reported as open; `bounds` would choose one period."
        )


def _about_jumps(profiling: Profiling) -> Iterator[Caution]:
    refiner, z = profiling.refiner, profiling.best[None]
    line = line_through(refiner.problem.parameters, z, np.ones(z.shape, bool))
    if largest_jump(refiner, z, *line, _INEXACT * profiling.levels.margin)[0]:
        yield Caution(
            "A random effect moves an event, such as the end of a lag, past the times of samples. "
            "The approximate likelihood jumps there, so the limits are less exact than usual, and "
            "are not checked for numerical errors near the ranges.",
            "The likelihood is not smooth, so the limits are approximate.",
        )


def about_unconfirmed(findings: Mapping[str, Finding]) -> Iterator[Caution]:
    """Explain the ends that could not be confirmed."""
    for doubt, text in _UNCONFIRMED.items():
        ends = [
            f"the {side} limit of {name}"
            for name, finding in findings.items()
            for side, end in zip(("lower", "upper"), finding.ends, strict=True)
            if end.doubt == doubt
        ]
        if ends:
            yield Caution(text.format(listed(ends)))


def about_budget(left_out: Sequence[str], profiling: Profiling) -> Iterator[Caution]:
    if left_out:
        doubt = " An unfinished profile may yet find fits that widen the others' limits."
        yield Caution(
            f"`budget_seconds` ran out before {listed(left_out)} were finished. With a checkpoint, "
            "a further analysis goes on from here." + doubt * profiling.out_of_time,
            "The time ran out, so this is provisional."
            if profiling.out_of_time
            else f"The time ran out before {listed(left_out)}.",
        )


def about_ends(result: xr.Dataset) -> Iterator[Caution]:
    for cause, text in (
        (BOUND, "Limits of {} are made by the bounds of {}, not by the data, and move with them."),
        (POSITIVITY, "Limits of {} hold only because {} must be positive."),
        (DATA, "Limits of {} are narrowed by the bounds or priors of {}."),
        (PRIOR, "Limits of {} come from the priors of {}, not from the data."),
    ):
        limited, holders = borrowed_limits(result, cause)
        if limited:
            yield Caution(text.format(listed(limited), listed(holders)))
