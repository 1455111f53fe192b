"""`kappa ~ 0.1 | occ` as one effect for each occasion in the data, with one variance."""

from collections.abc import Mapping
from dataclasses import replace

from cgn_core.data.columns import Table
from cgn_core.loading.importing.draft import Block, Draft
from cgn_core.loading.importing.notation import number_text
from cgn_core.loading.importing.tree import Assign, Node, RefusalError, Statement, call, unique

_MOST_OCCASIONS = 50  # each one nests the choice between them deeper


def split_by_occasion(
    draft: Draft, levels: Mapping[str, str], table: Table, taken: set[str]
) -> None:
    """`levels` has the column of each such effect."""
    blocks: list[Block] = []
    choices: list[Statement] = []
    for block in draft.blocks:
        if (column := levels.get(block.names[0])) is None:
            blocks.append(block)
            continue
        occasions = _occasions(table, column, block.line)
        copies = [
            replace(
                block, names=[unique(f"{name}_{n + 1}", taken) for name in block.names], same=n > 0
            )
            for n in range(len(occasions))
        ]
        for index, name in enumerate(block.names):
            choice: Node = "NaN"
            for occasion, copy in reversed(list(zip(occasions, copies, strict=True))):
                choice = call("ifelse", call("==", column, occasion), copy.names[index], choice)
            choices.append(Assign(name, choice, block.line))
        blocks += copies
        draft.notes.append(
            f"{', '.join(block.names)} has an effect for each {column} in the data: "
            f"{', '.join(map(number_text, occasions))}."
        )
    draft.blocks, draft.statements = blocks, [*choices, *draft.statements]


def _occasions(table: Table, column: str, line: int) -> list[float]:
    if column not in table:
        raise RefusalError(line, f"random effects by {column} need such a column in the data.")
    values = sorted({*table.numbers(column)[~table.column(column).missing].tolist()})
    if not 0 < len(values) <= _MOST_OCCASIONS:
        raise RefusalError(line, f"{column} must have from 1 to {_MOST_OCCASIONS} values.")
    return values
