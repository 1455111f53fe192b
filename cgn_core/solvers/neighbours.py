"""Slopes from remembered evaluations near each point, in compiled code."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.compiling import cached
from cgn_core.solvers import algebra
from cgn_core.solvers.algebra import FUSED, back_substitute, damped_step, dot, orthogonalise

CELL_POINTS = 400
_ALGEBRA = Path(algebra.__file__)


def cells(positions: Floats, points: Ints) -> Iterator[Ints]:
    """The leaves of a k-d tree. Neighbours are sought within one, at a fixed cost per point."""
    if len(points) <= CELL_POINTS:
        yield points
        return
    sample = positions[points[:: 1 + len(points) // 1000]]
    widest = np.ptp(np.quantile(sample, [0.1, 0.9], axis=0), axis=0).argmax()
    for half in np.array_split(points[np.argsort(positions[points, widest], kind="stable")], 2):
        yield from cells(positions, half)


class Questions(NamedTuple):
    """Along the points that want a step. Positions are in widths of the range."""

    position: Floats
    features: Floats
    weights: Floats
    residuals: Floats
    damping: Floats
    blur: Floats  # neighbours nearer than this count alike
    stride: Ints  # above 1, only every so-manyth memory is looked at, for a wider view
    offset: Ints
    hint: Floats  # a random direction, from which to seek the least covered one


class Answers(NamedTuple):
    step: Floats
    blind: Floats  # the unit direction of which the neighbours say least
    promised: Floats  # the fall in the objective that the slopes predict
    coverage: Floats  # their extent along it, against their largest


@cached(**FUSED)
def _nearest(distances: Floats, first: int, stride: int, chosen: Ints) -> int:
    """Fill `chosen` with the positions of the smallest positive distances; gives how many."""
    count, size, farthest = 0, len(chosen), 1e300
    for j in range(first, len(distances), stride):
        if 0 < distances[j] < farthest:
            slot = min(count, size - 1)
            while slot and distances[chosen[slot - 1]] > distances[j]:
                chosen[slot] = chosen[slot - 1]
                slot -= 1
            chosen[slot], count = j, min(count + 1, size)
            if count == size:
                farthest = distances[chosen[size - 1]]
    return count


@cached(_ALGEBRA, **FUSED)
def _least_covered(triangle: Floats, direction: Floats) -> float:
    """Inverse iteration on R'R. Gives roughly the smallest singular value over the largest."""
    size, largest, length = len(triangle), 0.0, 1.0
    for _ in range(2):
        for k in range(size):
            largest = max(largest, triangle[k, k])
            for j in range(k):
                direction[k] -= triangle[j, k] * direction[j]
            direction[k] /= triangle[k, k]
        back_substitute(triangle, direction.reshape(size, 1))
        length = math.sqrt(dot(direction, direction))
        direction /= length
    return 1 / (math.sqrt(length) * largest)


@cached(_ALGEBRA, **FUSED)
def propose(
    asked: Questions, positions: Floats, features: Floats, bounds: Floats, neighbours: int
) -> Answers:
    """`positions` is (parameters, memories) and `features` (memories, features).

    A neighbour's weight is the inverse of the error to expect from ignoring curvature: that grows
    with its squared distance, and with how steeply the model changes toward it.
    """
    (count, size), width, memories = asked.position.shape, features.shape[1], positions.shape[1]
    answers = Answers(
        np.zeros((count, size)), asked.hint / math.sqrt(size), np.zeros(count), np.zeros(count)
    )
    distances, chosen = np.empty(memories), np.empty(neighbours, np.int64)
    changes, steepness = np.empty((neighbours, width)), np.empty(neighbours)
    triangle, slopes = np.empty((size, size)), np.empty((size, width))
    weighted = np.empty(width)
    for i in range(count):
        distances[:] = 0.0
        for k in range(size):
            here, row = asked.position[i, k], positions[k]
            for j in range(memories):
                distances[j] += (row[j] - here) ** 2
        found = _nearest(distances, asked.offset[i], asked.stride[i], chosen)
        if not found:
            continue
        own, weights = asked.features[i], asked.weights[i]
        for n in range(found):
            change, theirs = changes[n], features[chosen[n]]
            for m in range(width):
                change[m] = theirs[m] - own[m]
                weighted[m] = change[m] * weights[m]
            steepness[n] = dot(weighted, weighted) / distances[chosen[n]]
        typical = np.median(steepness[:found]) or steepness[:found].mean() + 1e-300
        basis, blur = np.empty((size, found + size)), asked.blur[i] ** 2
        for n in range(found):
            trust = (distances[chosen[0]] + blur) / (distances[chosen[n]] + blur)
            steepness[n] = trust / math.sqrt(1 + steepness[n] / typical)
            for k in range(size):
                basis[k, n] = (positions[k, chosen[n]] - asked.position[i, k]) * steepness[n]
        orthogonalise(basis, 0.0, triangle)
        slopes[:] = 0.0
        for k in range(size):
            row = slopes[k]
            for n in range(found):
                share, change = basis[k, n] * steepness[n], changes[n]
                for m in range(width):
                    row[m] += share * change[m]
        back_substitute(triangle, slopes)
        step = damped_step(
            slopes, weights, asked.residuals[i], asked.damping[i], bounds - asked.position[i]
        )
        answers.step[i] = step
        for m in range(width):
            moved = 0.0
            for k in range(size):
                moved += slopes[k, m] * step[k] * weights[m]
            answers.promised[i] -= moved * (2 * asked.residuals[i, m] + moved)
        answers.coverage[i] = _least_covered(triangle, answers.blind[i])
    return answers
