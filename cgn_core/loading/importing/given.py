"""What the user must say where a model file does not."""

from collections.abc import Sequence

from cgn_core.data.columns import Table
from cgn_core.data.options import DataOptions
from cgn_core.data.table import read_columns
from cgn_core.errors import suggest
from cgn_core.files.notes import silence
from cgn_core.loading.importing import tree
from cgn_core.loading.importing.draft import Wishes
from cgn_core.loading.importing.tree import Call, RefusalError, Statement


def data_columns(wishes: Wishes, outputs: Sequence[str]) -> Table:
    if wishes.data is None:
        raise RefusalError(0, "the file names no data. Give them with --data.")
    with silence():  # they are read again when the problem is tried out
        return read_columns(wishes.data, DataOptions(file=""), outputs)


def observed(wishes: Wishes, stated: Sequence[str], statements: Sequence[Statement]) -> list[str]:
    targets = [statement.target for statement in tree.assignments(statements)]
    states = [str(t.arguments[0]) for t in targets if isinstance(t, Call) and t.name == "d/dt"]
    choices = [*reversed(tree.assigned(statements)), *states, *stated]
    choices = [
        name
        for name in dict.fromkeys(choices)
        if name in wishes.observe or not name.startswith("dxdt_")
    ]
    for name in wishes.observe:
        if name not in choices:
            raise RefusalError(0, f"--observe {name}: no such variable. {suggest(name, choices)}")
    if not wishes.observe and not stated:
        cause = f"the file does not say what is measured. Give --observe. {suggest('', choices)}"
        raise RefusalError(0, cause)
    return list(wishes.observe or stated)
