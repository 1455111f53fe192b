"""Nelder and Mead's simplex search from many points at once."""

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.parameters import Parameters
from cgn_core.solvers.protocol import Asking, Request


def nelder_mead(
    parameters: Parameters,
    starts: Floats,
    values: Floats,
    owners: Ints,
    tolerance: float,
    most_steps: int,
) -> Asking[tuple[Floats, Mask]]:
    """The best vertex of each simplex, and whether its values came to agree within `tolerance`."""
    count, size = starts.shape

    def evaluate(z: Floats, rows: Ints) -> Asking[Floats]:
        answer = yield Request(
            z.reshape(-1, size), owners[rows].repeat(z.shape[1] if z.ndim == 3 else 1)
        )
        return answer.objective.reshape(z.shape[:-1])

    edge = (
        np.where(starts + 0.05 * parameters.width > parameters.scaled_bounds[1], -0.05, 0.05)
        * parameters.width
    )
    corners = parameters.clip(starts[:, None] + edge[:, None] * np.eye(size))
    rows, converged = np.arange(count), np.zeros(count, bool)
    simplices = np.concatenate([starts[:, None], corners], axis=1)
    heights = np.column_stack([values, (yield from evaluate(corners, rows))])
    for _ in range(most_steps):
        order = np.argsort(heights[rows], axis=1, kind="stable")
        simplices[rows], heights[rows] = (
            simplices[rows[:, None], order],
            heights[rows[:, None], order],
        )
        rows = rows[np.isfinite(heights[rows, 0])]
        level = heights[rows, -1] - heights[rows, 0] <= tolerance * (
            abs(heights[rows, 0]) + tolerance
        )
        converged[rows] = level | (np.ptp(simplices[rows], axis=1) <= 1e-12 * parameters.width).all(
            axis=1
        )
        rows = rows[~converged[rows]]
        if not len(rows):
            break
        centre = simplices[rows, :-1].mean(axis=1)
        away = centre - simplices[rows, -1]
        best, second_worst, worst = heights[rows][:, [0, -2, -1]].T
        new = parameters.clip(centre + away)
        height = yield from evaluate(new, rows)

        # Expand, or contract outside or inside; between those the reflection stands.
        factor = np.select(
            [height < best, height < second_worst, height < worst], [2, 1, 0.5], -0.5
        )
        again = np.flatnonzero(factor != 1)
        other = parameters.clip(centre[again] + factor[again, None] * away[again])
        other_height = yield from evaluate(other, rows[again])
        better = other_height < np.minimum(height, worst)[again]
        new[again[better]], height[again[better]] = other[better], other_height[better]
        stuck = np.zeros(len(rows), bool)
        stuck[again] = ~better & (factor[again] < 1)
        simplices[rows[~stuck], -1], heights[rows[~stuck], -1] = new[~stuck], height[~stuck]
        shrinking = rows[stuck]
        simplices[shrinking, 1:] = (simplices[shrinking, 1:] + simplices[shrinking, :1]) / 2
        heights[shrinking, 1:] = yield from evaluate(simplices[shrinking, 1:], shrinking)
    return simplices[np.arange(count), heights.argmin(axis=1)], converged
