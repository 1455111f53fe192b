"""Values simulated with a problem's own noise, random effects and limits of quantification."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import UNFINISHED
from cgn_core.analysis.freedom import NoiseGroup, count_freedom
from cgn_core.analysis.local_fits import Refiner
from cgn_core.arrays import Floats, Mask
from cgn_core.errors import InputError
from cgn_core.execution.evaluators import Evaluator
from cgn_core.population.likelihood import Population
from cgn_core.problems.experiments import keeping, with_noise
from cgn_core.problems.noise import Noise, unfit_for_error
from cgn_core.problems.problem import Problem

# The noise of the outputs without `sd`: one level for all, or one for each.
Sds = float | dict[str, float]
_SD_DIGITS = 3  # so that a best fit which moves in its last digits changes no simulated value
_TRIES, _TRIAL_SD = 5, 0.01


def refuse_unsimulable(problem: Problem) -> None:
    if problem.cannot_simulate:
        raise InputError(f"{problem.place}: no data can be simulated: {problem.cannot_simulate}.")


def refiner_at(problem: Problem, best: Floats) -> Refiner:
    refiner = Refiner(problem, Evaluator(problem))
    refiner.calibrate(best)
    return refiner


def best_of(problem: Problem, analysis: xr.Dataset) -> Floats:
    """On the solver's scale."""
    if (
        not isinstance(analysis, xr.Dataset)
        or "structural" not in analysis
        or "best" not in analysis
    ):
        raise InputError(
            f"{problem.place}: this needs what `analyse` returns. If the analysis was made by "
            "release 1.0, analyse the runs again."
        )
    if analysis.attrs.get("fingerprint") != problem.fingerprint:
        raise InputError(f"{problem.place}: the analysis is of another model or other data.")
    if (analysis["verdict"] == UNFINISHED).any():
        raise InputError(f"{problem.place}: its analysis is unfinished. Raise `budget_seconds`.")
    return problem.parameters.clip(problem.parameters.to_scaled(analysis["best"].values))


def residual_sd(problem: Problem, analysis: xr.Dataset, tolerance: float | None) -> Sds:
    """Estimate the noise of the outputs without `sd` from the best fit; at least the tolerance."""
    noise, least = problem.noise, tolerance or problem.tolerance or 0.0
    if noise.has_sd.all():
        return {}
    best = best_of(problem, analysis)
    groups = count_freedom(refiner_at(problem, best), best)
    squares = np.square(noise.on_error_scale(analysis["best_prediction"].values) - noise.target)

    def estimate(group: NoiseGroup) -> float:
        found = np.sqrt(squares[group.rows].sum() / max(group.left_over, 1))
        return float(f"{max(found, least):.{_SD_DIGITS}g}")

    if not noise.own_levels:
        return estimate(groups[0])
    return {
        str(problem.observations.output[group.rows[0]]): estimate(group)
        for group in groups
        if not noise.has_sd[group.rows[0]]
    }


def sds_of(problem: Problem, stated: Floats, sd: Sds) -> Floats:
    """Return the sds along the last axis: `stated` where an output has one, and otherwise `sd`."""
    if not isinstance(sd, dict):
        return np.where(problem.noise.has_sd, stated, sd)
    refuse_unknown_noise(problem, sd)
    for name, level in sd.items():
        stated = np.where(problem.observations.output == name, level, stated)
    return stated


def refuse_unknown_noise(problem: Problem, sd: Sds) -> None:
    """Raise if an output needs a noise level of its own and `sd` has none for it."""
    if isinstance(sd, dict) and (unknown := sorted(problem.noise.own_levels.keys() - sd.keys())):
        raise InputError(
            f"{problem.place}: {unknown[0]} has neither an `sd` nor data that show its noise, so "
            "it cannot be simulated. Give `sd` under `observe`."
        )


def sd_attributes(problem: Problem, sd: Sds) -> dict[str, float | str]:
    """Return a result's record of `sd`. Levels that differ by output go into `sd_by_output`."""
    if not isinstance(sd, dict):
        return {"sd": np.nan if problem.noise.has_sd.all() else sd}
    if len(sd) > 1:
        return {"sd": np.nan, "sd_by_output": json.dumps(sd)}
    return {"sd": next(iter(sd.values()), np.nan)}


def simulated(
    problem: Problem, x: Floats, sd: Sds, rng: np.random.Generator, fresh: Mask | None = None
) -> Problem:
    """With new values, at the point `x`, for the `fresh` observations or for all.

    `sd` is for the outputs that have none. Raises if the model gives no usable values there.
    """
    noise, count = problem.noise, len(problem.observations)
    fresh = np.ones(count, bool) if fresh is None else fresh
    prediction, spread = _individual(problem, x, rng, fresh)
    errors = rng.standard_normal(count)
    if noise.laplace.any():
        errors = np.where(noise.laplace, rng.laplace(size=count), errors)
    values = noise.with_errors(prediction, errors * sds_of(problem, spread, sd))
    noise = _as_measured(noise, values, fresh)
    seen = noise.observations
    kept = ~(fresh & (seen.censored != 0) & noise.drops_censored)
    if not kept.any():
        raise InputError(f"{problem.place}: every simulated value is censored, and so dropped.")
    unusable = ~np.isfinite(seen.values) | unfit_for_error(seen.values, noise.error)
    unusable |= noise.has_sd & ~(spread > 0) & (seen.censored == 0)
    if (unusable := unusable & fresh & kept).any():
        i = int(unusable.argmax())
        raise InputError(
            f"{problem.place}: no value of {seen.output[i]} can be simulated for subject "
            f"{seen.subject[i]} at time {seen.time[i]:g}. The prediction there is "
            f"{prediction[i]:g}, which its error or sd does not allow."
        )
    return keeping(with_noise(replace(problem, planned=False), noise), kept)


def refuse_hopeless(problem: Problem, x: Floats, fresh: Mask | None = None) -> None:
    """Raise if some tries at the points `x` all fail, as for a sample at 0 under a log error."""
    rng = np.random.default_rng(0)
    for left in reversed(range(_TRIES)):
        try:
            with np.errstate(all="ignore"):
                simulated(problem, x[left % len(x)], _TRIAL_SD, rng, fresh)
            return
        except InputError:
            if not left:
                raise


def _individual(
    problem: Problem, x: Floats, rng: np.random.Generator, fresh: Mask
) -> tuple[Floats, Floats]:
    """Predictions and sds. A subject who has values keeps the random effects that they suggest."""
    if isinstance(problem.model, Population):
        known = None if fresh.all() else keeping(problem, ~fresh).model
        assert known is None or isinstance(known, Population)
        return problem.model.draw_individuals(x, rng, known)
    simulation = problem.simulate(x[None])
    if simulation.cause.any():
        cause = problem.explain_failure(simulation, simulation.cause)
        raise InputError(f"{problem.place}: no data can be simulated at these values: {cause}.")
    sd = np.ones_like(simulation.prediction) if simulation.sd is None else simulation.sd
    return simulation.prediction[0], sd[0]


def _as_measured(noise: Noise, values: Floats, fresh: Mask) -> Noise:
    seen = noise.observations
    lower, upper, other_end = (
        np.full((3, len(seen)), np.nan) if noise.assay is None else noise.assay.T
    )
    below, above = values < lower, values > upper
    measured = replace(
        seen,
        values=np.where(fresh, np.select([below, above], [lower, upper], values), seen.values),
        censored=np.where(fresh, below.astype(np.int64) - above, seen.censored),
        limit=np.where(fresh, np.where(below & (other_end < lower), other_end, np.nan), seen.limit),
    )
    return replace(noise, observations=measured)
