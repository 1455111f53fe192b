"""The directions in which a fit can follow the noise: the numerical rank of its Jacobian."""

import numpy as np

from cgn_core.analysis.local_fits import Refiner
from cgn_core.arrays import Floats
from cgn_core.problems.problem import Evaluation

# A direction counts if moving this far along it changes the objective by one noise variance.
_DECADES, _LINEAR_SIZES = 2.0, 10.0
_RESOLVED = 10  # times the difference step: weaker directions are the slopes' own error


def determined_directions(
    refiner: Refiner, z: Floats, current: Evaluation, jacobian: Floats, sd: float
) -> Floats:
    """Return an orthonormal basis, (observations, directions), of those that the data determine.

    `jacobian` is that of the weighted residuals at `z`, whose noise has the size `sd`.
    """
    parameters = refiner.problem.parameters
    linear = parameters.is_linear
    reach = np.where(linear, _LINEAR_SIZES * np.maximum(parameters.width, abs(z)), _DECADES)
    left, values, _ = np.linalg.svd(jacobian * reach, full_matrices=False)
    lengths = np.linalg.norm(jacobian, axis=0)
    # With columns of one length, since a linear parameter's reach may dwarf the others'.
    shape = np.linalg.svd(jacobian / np.where(lengths > 0, lengths, 1), compute_uv=False)
    resolved = (shape > _RESOLVED * min(refiner.difference_step, 1e-4)).sum()
    return left[:, : min(int((values > sd).sum()), resolved)]
