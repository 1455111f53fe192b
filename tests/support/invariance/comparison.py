"""Whether two analyses of one problem agree, and if not, whether either flags its result."""

import re
from typing import NamedTuple

import numpy as np

AGREES, FLAGGED, SILENT = "agrees", "flagged", "silent"
TOLERANCE = 0.02
_DOUBTFUL_CAUSES = {"numerical", "unfinished"}
_NUMERICAL = re.compile(
    r"numerical|rounding|overflow|underflow|more exactly|not smooth|did not settle", re.IGNORECASE
)
# These name a quantity in order to explain its limit, and cast no doubt on it.
_EXPLANATION = re.compile(r"must be positive|(bounds|priors) of|shrinkage of")


class Conclusion(NamedTuple):
    """What one analysis says of one quantity, in the original's terms."""

    verdict: str
    limits: tuple[float, ...]  # the ends of all its intervals, in order; open ends are infinite
    causes: tuple[str, str]
    best_objective: float
    threshold: float
    doubt: str = ""  # the cause or the warning with which the analysis flags it

    @property
    def margin(self):
        return self.threshold - self.best_objective

    def __str__(self):
        limits = ", ".join(f"{limit:.5g}" for limit in self.limits)
        return (
            f"{self.verdict} [{limits}] {'/'.join(self.causes)}, "
            f"threshold {self.best_objective:.5g} + {self.margin:.4g}"
        )


class Difference(NamedTuple):
    quantity: str
    original: Conclusion
    rewritten: Conclusion

    @property
    def doubt(self):
        return self.original.doubt or self.rewritten.doubt

    def __str__(self):
        flag = f" (flag: {self.doubt[:70]})" if self.doubt else ""
        return f"{self.quantity}: {self.original} -> {self.rewritten}{flag}"


def conclusion_of(result, formulation, quantity):
    """Read one of the original's quantities from the analysis of a formulation."""
    name, back = formulation.counterpart(quantity)
    kind, prefix = ("derived", "derived_") if name in formulation.derived else ("parameter", "")
    index = result[kind].values.tolist().index(name)

    def read(variable):
        return result[prefix + variable].values[..., index]

    ends = np.column_stack([read("interval_lower"), read("interval_upper")]).ravel()
    ends = ends[~np.isnan(ends)]
    with np.errstate(over="ignore"):
        limits = np.where(np.isinf(ends), ends, back(ends)).tolist()
    causes = (str(read("lower_cause")), str(read("upper_cause")))
    threshold = result.attrs["threshold"] if prefix else read("profile_threshold")
    return Conclusion(
        verdict=str(read("verdict")),
        limits=tuple(limits),
        causes=causes,
        best_objective=result.attrs["best_objective"] / formulation.objective_factor,
        threshold=float(threshold) / formulation.objective_factor,
        doubt=doubt_about(name, causes, result.attrs["warnings"]),
    )


def doubt_about(name, causes, warnings):
    """Return the cause or the warning that flags a quantity, or an empty string."""
    named = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
    doubts = [cause for cause in causes if cause in _DOUBTFUL_CAUSES]
    doubts += [text for text in warnings if named.search(text) and not _EXPLANATION.search(text)]
    doubts += [text for text in warnings if _NUMERICAL.search(text)]
    return doubts[0] if doubts else ""


def agree(original, rewritten, scale):
    """Whether the verdicts are equal, and all limits within the tolerance.

    On a linear scale a limit may be near zero by chance, so the tolerance is at least that share
    of the interval's width. A one-sided interval gets no such allowance.
    """
    if original.verdict != rewritten.verdict or len(original.limits) != len(rewritten.limits):
        return False
    finite = [limit for limit in original.limits if np.isfinite(limit)]
    width = np.ptp(finite) if scale == "linear" and finite else 0.0
    return all(
        first == second
        or (np.isfinite(first) and abs(first - second) <= TOLERANCE * max(abs(first), width))
        for first, second in zip(original.limits, rewritten.limits, strict=True)
    )


def differences(original, rewritten, scales):
    """Compare two analyses' conclusions, each given by quantity."""
    return [
        Difference(name, original[name], rewritten[name])
        for name, scale in scales.items()
        if not agree(original[name], rewritten[name], scale)
    ]


def status_of(found):
    """A rewriting is flagged only if every one of its differences is."""
    if not found:
        return AGREES
    return FLAGGED if all(difference.doubt for difference in found) else SILENT
