"""Standard errors from the objective's curvature at the best fit, to set beside the limits."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cgn_core.analysis.findings import Finding
from cgn_core.analysis.freedom import count_freedom
from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.rank import determined_directions
from cgn_core.analysis.thresholds import noise_is_unknown
from cgn_core.arrays import Floats
from cgn_core.problems.acting_scales import Link, links_of

_FLAT = 3e-5  # a singular value of the scaled Jacobian, against the largest
_STEP = 0.3  # of the standard error that a parameter would have if the others were known
_AT_A_BOUND = 1e-6  # of the range


def standard_errors(refiner: Refiner, z: Floats, findings: Sequence[Finding]) -> xr.Dataset:
    """On the natural scale, and in per cent. Only a determined parameter has one."""
    problem, parameters = refiner.problem, refiner.problem.parameters
    current = refiner.evaluate(z[None])
    jacobian = refiner.quadratic_model(z[None], current).jacobian[0]
    lengths = np.linalg.norm(jacobian, axis=0)
    free = (lengths > 0) & ~parameters.at_bound(z, _AT_A_BOUND)
    scale = 1 / np.where(free, lengths, np.inf)
    _, values, vectors = np.linalg.svd(jacobian * scale, full_matrices=False)
    seen = int((values > max(_FLAT, 10 * refiner.difference_step) * values[0]).sum())
    if seen < free.sum():  # a direction may be weak only because parameters are collinear
        mean_square = current.objective[0] / len(jacobian) if noise_is_unknown(problem) else 1.0
        basis = determined_directions(refiner, z, current, jacobian * free, np.sqrt(mean_square))
        seen = max(seen, basis.shape[1])
    # Steps along these change the objective by 1, if Fisher's information is the curvature.
    axes = vectors[:seen].T / values[:seen] * scale[:, None]
    covariance = np.eye(axes.shape[1])
    if not problem.is_sum_of_squares:
        covariance = _observed_covariance(refiner, z, axes, current.objective[0])
    elif groups := count_freedom(refiner, z):
        covariance *= current.objective[0] / np.float64(groups[0].left_over)
    spread = np.sqrt(((axes @ covariance) * axes).sum(axis=1))
    error = spread * parameters.stretch(z)
    known = free & np.isfinite(error) & [finding.is_determined for finding in findings]
    error = np.where(known, error, np.nan)
    return error_table(error, parameters.to_natural(z), links_of(parameters))


def error_table(error: Floats, x: Floats, links: Sequence[Link | None]) -> xr.Dataset:
    """A logarithm's own RSE changes with the unit, so that of its back-transform is added."""
    slopes = [
        link.relative_slope(value) if link and link.is_exact else np.nan
        for link, value in zip(links, x, strict=True)
    ]
    columns = {
        "standard_error": error,
        "rse": 100 * error / abs(x),
        "back_rse": 100 * error * slopes,
    }
    return xr.Dataset({name: ("parameter", values) for name, values in columns.items()})


def _observed_covariance(refiner: Refiner, z: Floats, axes: Floats, objective: float) -> Floats:
    """In those axes, from second differences. Fisher's stands in where they are of no use."""
    parameters, count = refiner.problem.parameters, axes.shape[1]
    # A direction that the data hardly determine curves away within a part of one step.
    near = np.flatnonzero((abs(axes) < parameters.width[:, None] / 2).all(axis=0))
    first, second = np.triu_indices(len(near))
    moves = _STEP * (axes[:, near[first]] + axes[:, near[second]] * (first != second)).T
    points = z + np.vstack([moves, -moves])
    covariance = np.eye(count)
    if not len(near) or refiner.is_rough or (parameters.clip(points) != points).any():
        return covariance
    above, below = refiner.outcomes(points)[0].reshape(2, -1)
    rise = np.zeros((len(near), len(near)))
    rise[first, second] = rise[second, first] = (above + below - 2 * objective) / (2 * _STEP**2)
    own = np.diag(rise)
    hessian = np.where(np.eye(len(near)), rise, (rise - own - own[:, None]) / 2)
    if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0:
        covariance[np.ix_(near, near)] = np.linalg.inv(hessian)
    return covariance
