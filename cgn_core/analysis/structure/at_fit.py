"""The structural labels beside the profiles: tested again at the best fit, and then compared."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cgn_core.analysis.cautions import Caution
from cgn_core.analysis.findings import MODEL, POSITIVITY
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.structure.labels import UNIDENTIFIABLE, Structure, retest_structure
from cgn_core.analysis.wording import listed


def structure_at_fit(structure: Structure, profiling: Profiling, seconds: float) -> Structure:
    """Test the structure again near the best fit.

    That may have drifted along a flat direction to where slopes are inexact, so the accepted fit
    nearest to the middle of the ranges is tried too.
    """
    problem = profiling.refiner.problem
    known = np.vstack([profiling.best, profiling.accepted().z])
    distance = (known - problem.parameters.scaled_range.mean(axis=0)) / problem.parameters.width
    fits = known[np.unique([0, np.square(distance).sum(axis=1).argmin()])]
    return retest_structure(structure, problem, fits, seconds)


def about_structure(
    result: xr.Dataset, structure: Structure, profiling: Profiling
) -> Iterator[Caution]:
    """Warn of parameters that are labelled unidentifiable although their profiles say otherwise.

    A flat direction gives a profile a flat bottom, unless a bound, a prior or a sign cuts it
    short, and a parameter without any effect has no limit at all.
    """
    causes = np.array([result["lower_cause"].values, result["upper_cause"].values])
    peaked = (causes == MODEL).all(axis=0) & [not own.is_ridge() for own in profiling.profiles]
    idle = np.zeros(len(structure.labels), bool)
    if (flat := structure.flat) is not None and flat.count:
        idle[np.flatnonzero(flat.moved & ~flat.compensated)] = True
    limited = np.isin(causes, (MODEL, POSITIVITY)).any(axis=0)
    contradicted = (structure.labels == UNIDENTIFIABLE) & (peaked | (idle & limited))
    disputed = result["parameter"].values[contradicted].tolist()
    if disputed:
        yield Caution(
            f"The structural test and the profile likelihood disagree about {listed(disputed)}. "
            "The test finds a flat direction, but the profile rises through the threshold. The "
            "verdict follows the test, which can miss an effect on very small values; "
            "`structure_seconds: 0` gives that of the profile alone.",
            f"The structural test and the profile disagree about {listed(disputed)}, which the "
            "data may determine after all.",
        )
