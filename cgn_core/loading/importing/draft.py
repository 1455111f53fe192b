"""A problem file in the making."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from cgn_core.arrays import Floats
from cgn_core.loading.importing.residuals import Errors
from cgn_core.loading.importing.tree import Node, RefusalError, Statement, call, unique


@dataclass(frozen=True)
class Wishes:
    """What the user says besides the model file."""

    data: Path | None = None
    observe: Sequence[str] = ()
    estimate: Sequence[str] = ()
    model: str = ""  # its name or line, in a script that holds several


@dataclass
class Value:
    name: str
    start: float
    line: int
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False
    label: str = ""
    alias: str = ""  # another name that --estimate accepts


@dataclass
class Block:
    """Random effects and their covariances."""

    names: list[str]
    matrix: Floats
    line: int
    fixed: bool = False
    same: bool = False
    label: str = ""

    def parts(self) -> list["Block"]:
        """The independent blocks within it. A covariance of 0 is not estimated."""
        count, group = connected_components(self.matrix != 0)
        parts = []
        for members in (np.flatnonzero(group == index) for index in range(count)):
            names, matrix = [self.names[i] for i in members], self.matrix[np.ix_(members, members)]
            parts.append(Block(names, matrix, self.line, self.fixed, self.same, self.label))
        return parts


@dataclass
class Output:
    name: str
    sd: Node | None = None
    error: str = "additive"
    censored: str | None = None
    limit: str | None = None


@dataclass
class Draft:
    language: str
    description: str = ""
    values: list[Value] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    likelihood: str = "focei"
    statements: list[Statement] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    data_file: Path | None = None
    data: dict[str, Any] = field(default_factory=dict)  # the other options
    ode: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was assumed


def symmetric(lower: Sequence[float], line: int) -> Floats:
    """From the lower triangle, row by row."""
    size = math.isqrt(2 * len(lower))
    if not lower or size * (size + 1) != 2 * len(lower):
        raise RefusalError(line, f"{len(lower)} values do not make the lower triangle of a matrix.")
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = lower
    return matrix + np.tril(matrix, -1).T


def covariances(matrix: Floats, line: int, sds: bool, correlations: bool) -> Floats:
    """From a matrix with sds on its diagonal, correlations off it, or both."""
    if (matrix.diagonal() < 0).any():
        raise RefusalError(line, "a variance cannot be negative.")
    variances = matrix.diagonal() ** 2 if sds else matrix.diagonal()
    result = matrix * np.sqrt(np.outer(variances, variances)) if correlations else matrix.copy()
    np.fill_diagonal(result, variances)
    return result


def residual_errors(blocks: Sequence[Block], taken: set[str]) -> tuple[Errors, list[Value]]:
    """Variances are SIGMA1, SIGMA2 and so on, and correlations SIGMA2_1 and so on."""
    names = [name for block in blocks for name in block.names]
    entries: dict[tuple[str, str], Node] = {}
    values: list[Value] = []
    for before, block in zip([blocks[0], *blocks] if blocks else [], blocks, strict=False):
        size = len(block.names)
        pairs = [(i, i) for i in range(size)] + [(i, j) for i in range(size) for j in range(i)]
        for i, j in (pair for pair in pairs if block.matrix[pair] != 0):
            a, b = block.names[i], block.names[j]
            if block.same:
                entries[a, b] = entries[before.names[i], before.names[j]]
                continue
            name = f"SIGMA{names.index(a) + 1}" + f"_{names.index(b) + 1}" * (i != j)
            value = Value(unique(name, taken), float(block.matrix[i, j]), block.line, 0.0)
            value.fixed, value.label = (
                block.fixed,
                f"variance of {a}" + f": {block.label}" * bool(block.label),
            )
            entries[a, b] = value.name
            if i != j:
                value.start /= math.sqrt(block.matrix[i, i] * block.matrix[j, j])
                value.lower, value.upper, value.label = -1.0, 1.0, f"correlation of {a} and {b}"
                scale = call("sqrt", call("*", entries[a, a], entries[b, b]))
                entries[a, b] = call("*", value.name, scale)
            values.append(value)
    return Errors(names, entries), values
