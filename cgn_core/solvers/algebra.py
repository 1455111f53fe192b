"""The small least-squares problems that each point of a cluster solves, in compiled code."""

import math

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.compiling import cached

FUSED = {"fastmath": {"contract"}}


# Only this sum may be reordered. A loop that also stores has a scalar twin, which runs when its
# arrays happen to lie close in memory, so its rounding would differ from run to run.
@cached(fastmath={"reassoc", "contract", "nsz"})
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@cached(**FUSED)
def orthogonalise(basis: Floats, ridge: float, triangle: Floats) -> None:
    """QR of a design with ridge * I below it, by Gram-Schmidt done twice.

    `basis` is (unknowns, equations + unknowns): the design transposed, and room for the ridge. It
    becomes Q'. Weights may span many orders of magnitude, which normal equations would square.
    """
    unknowns, length = basis.shape
    largest = 1e-280
    for k in range(unknowns):
        basis[k, length - unknowns :] = 0.0
        largest = max(largest, dot(basis[k], basis[k]))
    for k in range(unknowns):
        column = basis[k]
        # However small the ridge, it picks the minimum-norm solution among equals.
        column[length - unknowns + k] = max(ridge, 1e-14 * math.sqrt(largest))
        triangle[:, k] = 0.0
        for _ in range(2):
            for j in range(k):
                earlier = basis[j]
                overlap = dot(earlier, column)
                triangle[j, k] += overlap
                for i in range(length):
                    column[i] -= overlap * earlier[i]
        triangle[k, k] = math.sqrt(dot(column, column))
        inverse = 1 / triangle[k, k]
        for i in range(length):
            column[i] *= inverse


@cached(**FUSED)
def back_substitute(triangle: Floats, rows: Floats) -> None:
    """Overwrite `rows`, (unknowns, right sides), with the solutions."""
    for k in range(len(triangle) - 1, -1, -1):
        row = rows[k]
        for j in range(k + 1, len(triangle)):
            factor, later = triangle[k, j], rows[j]
            for i in range(len(row)):
                row[i] -= factor * later[i]
        for i in range(len(row)):
            row[i] /= triangle[k, k]


@cached(**FUSED)
def damped_step(
    slopes: Floats, weights: Floats, residuals: Floats, damping: float, room: Floats
) -> Floats:
    """Minimise |weights * (slopes' step) + residuals|^2 + damping |step|^2.

    `slopes` is (parameters, features). `room` is (2, parameters): how far each may fall and rise.
    A parameter at a bound that it is pushed against stays out of the step.
    """
    size, count = slopes.shape
    basis, triangle, step = (
        np.empty((size, count + size)),
        np.empty((size, size)),
        np.empty((size, 1)),
    )
    for k in range(size):
        for i in range(count):
            basis[k, i] = slopes[k, i] * weights[i]
        if room[1 if dot(basis[k, :count], residuals) < 0 else 0, k] == 0:
            basis[k] = 0.0
    orthogonalise(basis, math.sqrt(damping), triangle)
    for k in range(size):
        step[k, 0] = -dot(basis[k, :count], residuals)
    back_substitute(triangle, step)
    return step[:, 0].copy()
