"""A variant's `keep` or `ignore` that does nothing would pass the plain problem off as another."""

import numpy as np

from cgn_core.data.columns import Table
from cgn_core.data.dialects import meets
from cgn_core.data.names import column_key
from cgn_core.data.options import DataOptions
from cgn_core.data.table import chosen_rows
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.files.notes import silence
from cgn_core.loading.variants import written_out

_FILTERS = ("keep", "ignore")


def refuse_idle_filters(
    document: Document, plain: Document, table: Table, model: Vocabulary
) -> None:
    """`document` is a variant of `plain`, and `table` has all of its rows."""
    changed = [key for key in document.borrowed if key[0] == "data"]
    if not any(key[1:2] in [(option,) for option in _FILTERS] for key in changed):
        return
    before, after = _options(plain), _options(document)
    if before == after:
        return
    with silence():
        for option in _FILTERS:
            for name, values in getattr(after, option).items():
                added = [v for v in values if v not in getattr(before, option).get(name, ())]
                if cause := _unmatched(table, after, name, added):
                    raise document.error(("data", option, name), cause)
        # With another file or other columns, the plain problem's rows are no measure.
        is_alike = before == after.model_copy(update={o: getattr(before, o) for o in _FILTERS})
        if is_alike and _rows(table, before, model) == _rows(table, after, model):
            key = next(key for key in changed if key[1] in _FILTERS)
            raise document.error(key, "it leaves the same rows as the plain problem has.")


def _options(document: Document) -> DataOptions:
    entry = written_out(("data",), document.content.get("data", ""))
    return document.validate(DataOptions, entry, ("data",))


def _unmatched(table: Table, options: DataOptions, name: str, values: list[str]) -> str:
    if not values:
        return ""
    whole = table.with_aside().with_synonym(column_key(name))
    column = whole.require(name, " to filter on").written
    for value in values:
        is_nonmem = options.dialect == "nonmem"
        if not np.any(meets(table, column, value) if is_nonmem else table.matches(column, [value])):
            return f"no row has the {name} {value!r}. {suggest(value, filter(None, column.texts))}"
    return ""


def _rows(table: Table, options: DataOptions, model: Vocabulary) -> list[tuple[int, int]]:
    """Each one's line and output, as a wide table's line has several."""
    rows = chosen_rows(table, options, model)
    return list(zip(rows.lines.tolist(), rows.column("DVID").codes.tolist(), strict=True))
