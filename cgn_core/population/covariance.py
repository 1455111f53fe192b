"""Omega as parameters for which every value gives a positive definite matrix.

A block is its variances and its partial correlations: that of effects i and j < i, given the
effects before j. With the block's first effect these are plain correlations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.population.options import RandomBlock
from cgn_core.problems.parameters import ParameterSpec


@dataclass(frozen=True)
class Covariance:
    names: tuple[str, ...]
    start: Floats  # (effects, effects): variances on the diagonal, partial correlations below
    estimated: tuple[tuple[int, int], ...]  # entries of `start`, in the order of their parameters
    specs: dict[str, ParameterSpec]
    repeats: tuple[tuple[slice, slice], ...]  # a block, and the earlier one that it is the same as

    @classmethod
    def of(cls, blocks: Sequence[RandomBlock]) -> "Covariance":
        names = tuple(name for block in blocks for name in block.names)
        start, estimated, specs, first = np.zeros((len(names),) * 2), [], {}, 0
        repeats = []
        for block in blocks:
            if block.same:
                size = len(block.names)
                repeats.append((slice(first, first + size), slice(first - size, first)))
                first += size
                continue
            matrix = block.matrix()
            factor = np.linalg.cholesky(matrix)
            for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
                value = matrix[i, i] if i == j else factor[i, j] / np.linalg.norm(factor[i, j:])
                start[first + i, first + j] = value
                if not block.fixed:
                    estimated.append((first + int(i), first + int(j)))
                    specs[_name(block.names, int(i), int(j))] = _spec(float(value), i == j)
            first += len(matrix)
        return cls(names, start, tuple(estimated), specs, tuple(repeats))

    def fixing(self, values: Mapping[str, float]) -> "Covariance":
        """With some of the estimated entries at these values."""
        start, entries = self.start.copy(), dict(zip(self.specs, self.estimated, strict=True))
        for name, value in values.items():
            start[entries.pop(name)] = value
        specs = {name: self.specs[name] for name in entries}
        return replace(self, start=start, estimated=tuple(entries.values()), specs=specs)

    def factors(self, values: Floats) -> Floats:
        """(points, estimated) -> (points, effects, effects): L with L L' = omega."""
        entries = np.tile(self.start, (len(values), 1, 1))
        for column, (i, j) in enumerate(self.estimated):
            entries[:, i, j] = values[:, column]
        for own, earlier in self.repeats:
            entries[:, own, own] = entries[:, earlier, earlier]
        factors = np.zeros_like(entries)
        with np.errstate(invalid="ignore"):
            for i in range(len(self.names)):
                left = np.sqrt(entries[:, i, i])
                for j in range(i):
                    factors[:, i, j] = entries[:, i, j] * left
                    left = left * np.sqrt(1 - entries[:, i, j] ** 2)
                factors[:, i, i] = left
        return factors


def _name(names: Sequence[str], i: int, j: int) -> str:
    if i == j:
        return f"var({names[i]})"
    given = f"|{','.join(names[:j])}" if j else ""
    return f"corr({names[j]},{names[i]}{given})"


def _spec(value: float, is_variance: bool) -> ParameterSpec:
    if is_variance:
        return ParameterSpec(range=(value / 10, value * 10), start=value)
    return ParameterSpec(
        range=(min(value, -0.7), max(value, 0.7)), scale="correlation", start=value
    )
