"""How much worse than the best a fit may be, and which points that accepts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from cgn_core.analysis.freedom import NoiseGroup
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.arrays import Floats, Mask
from cgn_core.errors import InputError
from cgn_core.problems.problem import Problem

_FEW_DEGREES_OF_FREEDOM = 20
_QUANTILES = 4000  # at which a distribution is tabulated


class ExactFitError(InputError):
    """The residuals say nothing about the noise, so there is no threshold."""


@dataclass(frozen=True)
class Threshold:
    """best -> best + max(relative * best, absolute) + extra."""

    relative: float
    absolute: float
    basis: str
    extra: float = 0.0  # for a rough objective
    own: Mapping[int, float] = field(default_factory=dict)  # `absolute` for an sd's parameters

    @property
    def rule(self) -> str:
        return self.basis + f", plus {self.extra:.3g} for roughness" * bool(self.extra)

    def margin(self, best: float, parameter: int = -1) -> float:
        return max(self.relative * best, self.absolute, self.own.get(parameter, 0)) + self.extra

    def __call__(self, best: float, parameter: int = -1) -> float:
        return best + self.margin(best, parameter)


def noise_is_unknown(problem: Problem) -> bool:
    return problem.is_sum_of_squares and not problem.noise.has_sd.any()


def likelihood_ratio(observations: int, level: float) -> float:
    """SSR / best SSR - 1 at the limit, with the noise's size profiled out."""
    return math.expm1(stats.chi2.ppf(level, 1) / observations)


def _f_ratio(freedom: float, level: float) -> float:
    """The same by the F test, which is exact for a linear model."""
    return float(stats.f.ppf(level, 1, freedom) / freedom)


def _freedom(problem: Problem) -> int:
    return len(problem.observations) - len(problem.parameters)


def choose_threshold(
    problem: Problem, options: AnalysisOptions, groups: Sequence[NoiseGroup] | None = None
) -> Threshold:
    """Without the `groups` of a best fit, `auto` gives a threshold for finding that fit."""
    quantile = float(stats.chi2.ppf(options.level, 1))
    if not noise_is_unknown(problem):
        if options.threshold == "f":
            raise InputError(
                f"{problem.place}: the F threshold is for sums of squares without `sd`."
            )
        if groups:
            return _for_estimated_sds(groups, options.level)
        return Threshold(0.0, quantile, f"best + {quantile:.3g}")
    tolerance = options.tolerance or problem.tolerance
    floor = quantile * (tolerance or 0.0) ** 2
    observations, freedom = len(problem.observations), float(_freedom(problem))
    # Where the parameters could use up every observation, a tolerance is what the user trusts.
    if options.threshold == "auto" and (freedom >= 1 or not floor):
        freedom = groups[0].left_over if groups else max(freedom, min(observations - 1, 1))
    if freedom < 1:
        if not floor:
            raise _exact_fit(
                problem,
                f"it has {observations} observation(s) for {len(problem.parameters)} parameter(s)",
            )
        return Threshold(0.0, floor, f"best + {floor:.3g}, from the tolerance")
    relative, test = (
        _f_ratio(freedom, options.level),
        f"F test, {round(freedom, 2):g} degrees of freedom",
    )
    if options.threshold == "likelihood":
        relative, test = likelihood_ratio(observations, options.level), "likelihood ratio"
    rule = f"best x {1 + relative:.4g} ({test})"
    return Threshold(relative, floor, f"{rule}, and at least best + {floor:.3g}" if floor else rule)


def _for_estimated_sds(groups: Sequence[NoiseGroup], level: float) -> Threshold:
    """The F test on the scale of -2 log L, for the group whose sd is least certain."""
    margins = []
    own: dict[int, float] = {}
    for group in groups:
        count, freedom = group.observations, max(group.left_over, 1.0)
        margins.append((count * math.log1p(_f_ratio(freedom, level)), freedom))
        # An sd is estimated too low, so its own likelihood ratio is far from chi-squared.
        ratio = stats.chi2.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES, freedom) / count
        exact = float(np.quantile(count * (ratio - 1 - np.log(ratio)), level))
        own |= dict.fromkeys(group.parameters.tolist(), exact)
    margin, freedom = max(margins)
    margin = max(margin, float(stats.chi2.ppf(level, 1)))
    rule = f"best + {margin:.3g} (F test, {freedom:.3g} degrees of freedom)"
    return Threshold(0.0, margin, rule, own=own)


def refuse_exact_fit(problem: Problem, threshold: Threshold, best: float) -> None:
    """Residuals no larger than the model's own numerical error are not noise."""
    if not threshold.absolute and best <= _numerical_errors(problem).sum():
        raise _exact_fit(problem, f"the sum of squares is {best:.2g}")


def _numerical_errors(problem: Problem) -> Floats:
    """Return the squared residuals that the model's own inaccuracy may leave."""
    logged = np.isin(problem.noise.error, ("log", "log10"))
    resolution = max(1e-7, 3 * (problem.model.tolerance or 0.0))
    return np.square(resolution * np.where(logged, 1.0, problem.noise.target))


def refuse_vanishing_sd(problem: Problem, x: Floats) -> None:
    """Where an output can be fitted exactly and its sd is estimated, the likelihood has no peak."""
    if not problem.estimates_noise:
        return
    noise, simulation = problem.noise, problem.simulate(x[None])
    if (levels := problem.noise_levels) and not problem.tolerance:
        squares = np.square(noise.on_error_scale(simulation.prediction[0]) - noise.target)
        for rows in levels.groups:
            if (total := squares[rows].sum()) <= _numerical_errors(problem)[rows].sum():
                which = f" of {noise.observations.output[rows[0]]}" * bool(noise.own_levels)
                raise _exact_fit(problem, f"the sum of squares{which} is {total:.2g}")
    if (sd := simulation.sd) is None:
        return
    signal = np.where(np.isin(noise.error, ("log", "log10")), 1.0, abs(noise.target))
    resolution = max(1e-6, 3 * (problem.model.tolerance or 0.0))
    for output in np.unique(problem.observations.output[noise.estimated]):
        rows = noise.estimated & (problem.observations.output == output)
        if sd[0, rows].max() < resolution * signal[rows].max():
            raise ExactFitError(
                f"{problem.place}: {output} can be fitted exactly, so its estimated sd falls to "
                "zero. Give it a fixed `sd`, or give the sd's parameter a lower bound."
            )


def _exact_fit(problem: Problem, evidence: str) -> ExactFitError:
    return ExactFitError(
        f"{problem.place}: the data can be fitted exactly ({evidence}), so the residuals do not "
        "show how noisy they are. Give `sd` under `observe`, or a `tolerance`: the size of a "
        "residual that you would still accept."
    )


def few_observations_warning(
    problem: Problem, options: AnalysisOptions, threshold: Threshold
) -> str | None:
    freedom = _freedom(problem)
    uncorrected = options.threshold == "likelihood" or not problem.noise.is_independent
    if freedom >= _FEW_DEGREES_OF_FREEDOM or not uncorrected:
        return None
    start = (
        f"With {len(problem.observations)} observations for {len(problem.parameters)} parameters"
    )
    if threshold.relative:
        return (
            f"{start}, the likelihood-ratio limits are too narrow. The F threshold, which is the "
            f"default, would accept up to best x {1 + _f_ratio(freedom, options.level):.3g} "
            f"in place of {1 + threshold.relative:.3g}."
        )
    if problem.estimates_noise:
        return f"{start}, the noise is underestimated and the limits are too narrow."
    return None


def is_doubtful(problem: Problem, options: AnalysisOptions) -> bool:
    """Whether uncorrected limits would be too narrow by half or more."""
    freedom, level = _freedom(problem), options.level
    return freedom < 1 or _f_ratio(freedom, level) > 4 * likelihood_ratio(
        len(problem.observations), level
    )


def accepted_points(objective: Floats, limit: float, options: AnalysisOptions) -> Mask:
    ranked = np.sort(objective[np.isfinite(objective)])
    if options.accept == "absolute" and options.cutoff is not None:
        limit = options.cutoff
    elif options.accept == "top":
        return np.argsort(np.argsort(objective, kind="stable")) < min(options.top, len(ranked))
    elif options.accept == "elbow":
        limit = without_outliers(ranked[: _elbow(ranked) + 1])[-1]
    return objective <= limit


def _elbow(ranked: Floats) -> int:
    """Where the sorted objectives lie farthest below the line from the first to the last."""
    # On a compressed axis, or one wild point would put the elbow beside itself.
    excess = ranked - ranked[0]
    height = np.log1p(excess / max(np.median(excess), 0.01 * abs(ranked[0]), 1e-300))
    below = np.linspace(0, height[-1], len(ranked)) - height
    return int(below.argmax()) if below.max() > 0 else len(ranked) - 1


def without_outliers(ranked: Floats, significance: float = 0.05) -> Floats:
    """Drop the largest value for as long as Grubbs' one-sided test calls it an outlier."""
    # Points that agree to six digits have converged, however their last digits scatter.
    while len(ranked) > 2 and ranked[-1] - ranked[0] > 1e-6 * abs(ranked[0]):
        count = len(ranked)
        t = stats.t.isf(significance / count, count - 2)
        critical = (count - 1) / math.sqrt(count) * math.sqrt(t * t / (count - 2 + t * t))
        if ranked[-1] - ranked.mean() <= critical * ranked.std(ddof=1):
            break
        ranked = ranked[:-1]
    return ranked
