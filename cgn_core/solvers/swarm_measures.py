"""Kim and Li's six measures of a swarm's convergence."""

import numpy as np

from cgn_core.arrays import Floats

NAMES = ("d", "rho", "sd_best", "sd_objective", "sd_d", "sd_rho")
# The paper sets rho to 0 where a range is 0. Below this, correlations are those of rounding errors.
_NO_SPREAD = 1e-6


def quartile_measures(bests: Floats) -> tuple[float, float]:
    """d, the widest interquartile range, and rho, the correlation matrix's inverse condition."""
    lower, upper = np.quantile(bests, [0.25, 0.75], axis=0)
    spread = upper - lower
    if spread.min() <= _NO_SPREAD:
        return float(spread.max()), 0.0
    eigenvalues = np.linalg.eigvalsh(
        np.atleast_2d(np.corrcoef((bests - lower) / spread, rowvar=False))
    )
    return float(spread.max()), float(abs(eigenvalues[0] / eigenvalues[-1]))


def measures(recent: Floats) -> Floats:
    """`recent` is (window, 3 + parameters): d, rho, the best objective and the best point.

    In the order of NAMES. Standard deviations are NaN until the window is full.
    """
    deviations = (recent - recent[-1]).std(axis=0, ddof=1)
    return np.array([*recent[-1, :2], deviations[3:].max(), deviations[2], *deviations[:2]])
