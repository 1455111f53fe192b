"""Values as they were on a subject's first row, found by computing them again from its data."""

from collections.abc import Collection, Sequence

from cgn_core.loading.importing import flow, tree
from cgn_core.loading.importing.tree import Assign, Node, Statement, call, unique

IS_FIRST = call("<", "NEWIND", 2.0)


class FirstRows:
    """`inputs` are the names whose values the rows give."""

    def __init__(self, inputs: Collection[str], taken: set[str]) -> None:
        self._inputs, self._taken = inputs, taken
        self._kept: dict[str, str] = {}

    def held(
        self, code: Sequence[Statement], above: Sequence[Statement] = ()
    ) -> tuple[list[Statement], list[Statement]]:
        """What must stand between `above` and the code, and the code that sees the first row."""
        varying = flow.influenced(above, self._inputs)
        wanted = [name for name in tree.used(code) if name in varying]
        own = [name for name in wanted if name in tree.assigned(above)]
        copy = flow.only(above, flow.sources(above, own) & varying)
        names: dict[str, Node] = {n: unique(f"FIRST_{n}", self._taken) for n in tree.assigned(copy)}
        for name in (*tree.used(copy), *wanted):
            if name in self._inputs:
                if name not in self._kept:
                    self._kept[name] = unique(f"FIRST_{name}", self._taken)
                names[name] = self._kept[name]
        return tree.renamed(copy, names), tree.renamed(code, {n: names[n] for n in wanted})

    def keeping(self, line: int = 0, comment: str = "") -> list[Statement]:
        """The lines that carry those inputs on from the first row. They stand above all others."""
        return [
            Assign(first, call("ifelse", IS_FIRST, name, call("previous", first)), line, comment)
            for name, first in self._kept.items()
        ]
