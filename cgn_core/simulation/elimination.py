"""Sparse LU without pivoting, planned once per model and written out as instructions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from cgn_core.simulation.ir import Kernel, Value

Entry = tuple[int, int]
# Beyond this many updates straight-line code takes seconds to compile, so a table drives a loop.
_MOST_UNROLLED = 3000


@dataclass(frozen=True)
class _Pivot:
    index: int
    below: list[int]  # rows that the pivot row is subtracted from
    right: list[int]  # columns of the pivot row


class Elimination:
    """The order of pivots, by Markowitz's rule, and a slot for every entry and fill-in.

    After `factor` the diagonal holds reciprocals, and the rest L (scaled) and U.
    """

    def __init__(self, size: int, entries: Iterable[Entry], first_slot: int) -> None:
        rows: dict[int, set[int]] = {i: set() for i in range(size)}
        columns: dict[int, set[int]] = {i: set() for i in range(size)}
        for row, column in entries:
            if row != column:
                rows[row].add(column)
                columns[column].add(row)
        self._pivots: list[_Pivot] = []
        used: list[Entry] = []
        while rows:
            k = min(rows, key=lambda i: len(rows[i]) * len(columns[i]))
            below, right = columns.pop(k), rows.pop(k)
            for i in below:
                rows[i] = (rows[i] | right) - {i, k}
            for j in right:
                columns[j] = (columns[j] | below) - {j, k}
            pivot = _Pivot(k, sorted(below), sorted(right))
            self._pivots.append(pivot)
            used += [(k, k), *((i, k) for i in pivot.below), *((k, j) for j in pivot.right)]
        self.slots = {entry: first_slot + position for position, entry in enumerate(used)}
        updates = sum(len(pivot.below) * (1 + len(pivot.right)) for pivot in self._pivots)
        self.unrolled = updates <= _MOST_UNROLLED

    def factor(self, kernel: Kernel, matrix: dict[Entry, Value]) -> None:
        """Store the factors of a matrix given by its entries, the whole diagonal among them."""
        values = dict(matrix)
        for pivot in self._pivots:
            k = pivot.index
            values[k, k] = 1.0 / values[k, k]
            kernel.store(self.slots[k, k], values[k, k])
            for j in pivot.right:
                kernel.store(self.slots[k, j], values[k, j])
            for i in pivot.below:
                multiplier = values[i, k] * values[k, k]
                kernel.store(self.slots[i, k], multiplier)
                for j in pivot.right:
                    update = multiplier * values[k, j]
                    values[i, j] = values[i, j] - update if (i, j) in values else -update

    def factor_in_place(self, kernel: Kernel) -> None:
        """The same for a matrix that is already in its slots, as loops."""
        slots = self.slots
        for pivot in self._pivots:
            k = pivot.index
            kernel.store(slots[k, k], 1.0 / kernel.load(slots[k, k]))
            if pivot.below:
                with kernel.for_each([[slots[i, k]] for i in pivot.below]) as (entry,):
                    kernel.store(entry, kernel.load(entry) * kernel.load(slots[k, k]))
            updates = [
                [slots[i, j], slots[i, k], slots[k, j]] for i in pivot.below for j in pivot.right
            ]
            if updates:
                with kernel.for_each(updates) as (entry, left, right):
                    kernel.store(entry, kernel.load(entry) - kernel.load(left) * kernel.load(right))

    def solve(self, kernel: Kernel, right_side: Callable[[int], Value]) -> None:
        """Write the solution to the kernel's `out`.

        Each row of the right side is computed just when it is needed, so few values wait in
        registers.
        """
        if not self.unrolled:
            self._solve_in_loops(kernel, [right_side(i) for i in range(len(self._pivots))])
            return
        left: dict[int, list[int]] = {pivot.index: [] for pivot in self._pivots}
        x: dict[int, Value] = {}
        for pivot in self._pivots:
            k = pivot.index
            x[k] = right_side(k)
            for j in left[k]:
                x[k] = x[k] - kernel.load(self.slots[k, j]) * x[j]
            for i in pivot.below:
                left[i].append(k)
        for pivot in reversed(self._pivots):
            k = pivot.index
            for j in pivot.right:
                x[k] = x[k] - kernel.load(self.slots[k, j]) * x[j]
            x[k] = x[k] * kernel.load(self.slots[k, k])
            kernel.store(k, x[k], kernel.out)

    def _solve_in_loops(self, kernel: Kernel, right_side: list[Value]) -> None:
        out, slots = kernel.out, self.slots
        for index, value in enumerate(right_side):
            kernel.store(index, value, out)
        # Rows are (target, coefficient, source); the diagonal's, with source = target, scales.
        rows = [[i, slots[i, p.index], p.index] for p in self._pivots for i in p.below]
        for pivot in reversed(self._pivots):
            rows += [[pivot.index, slots[pivot.index, j], j] for j in [*pivot.right, pivot.index]]
        with kernel.for_each(rows) as (target, coefficient, source):
            product = kernel.load(coefficient) * kernel.load(source, out)
            scales = kernel.builder.icmp_signed("==", target, source)
            kernel.store(
                target, kernel.select(scales, product, kernel.load(target, out) - product), out
            )
