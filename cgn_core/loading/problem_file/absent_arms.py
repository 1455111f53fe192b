"""Entries that speak of an arm whose rows are left out. The rest of the problem still stands."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from cgn_core.data.cells import to_number
from cgn_core.data.names import column_key
from cgn_core.files.documents import Document, Key
from cgn_core.files.notes import warn
from cgn_core.loading.problem_file.arm_names import arm_label, arms_named
from cgn_core.loading.problem_file.schema import ProblemSpec, Treatment


def arms_chosen(entry: Treatment, column: str) -> dict[Key, str]:
    """The labels that a scenario or candidate gives this column, by their keys within it."""
    given: dict[Key, float | str] = {("set", name): value for name, value in entry.set.items()}
    for index, dose in enumerate(entry.doses):
        given |= {("doses", index, name): to_number(cell) or cell for name, cell in dose.items()}
    return {
        key: arm_label(value)
        for key, value in given.items()
        if column_key(str(key[-1])) == column_key(column)
    }


def without_absent(
    spec: ProblemSpec, document: Document, name: str, column: str, absent: Collection[str]
) -> ProblemSpec:
    """`absent` are the labels of `column` for which the parameter `name` is not estimated."""

    def named(text: str) -> list[str]:
        return [label for own, label in arms_named(text) if own == name]

    def kept(section: str, entries: Mapping[Any, Any], arms: Callable[..., Iterable[str]]) -> Any:
        result = dict(entries)
        for key, entry in entries.items():
            if label := next((arm for arm in arms(key, entry) if arm in absent), None):
                cause = f"passed over, as no row with the {column} {label} is used."
                warn(f"{document.address(section, key)}: {cause}")
                del result[key]
        return result

    constraints = kept("constraints", dict(enumerate(spec.constraints)), lambda _, e: named(e))
    changes = {
        "fix": kept("fix", spec.fix, lambda key, _: named(key)),
        "derived": kept("derived", spec.derived, lambda _, text: named(text)),
        # One that is passed over holds always, so that the others keep their positions.
        "constraints": [constraints.get(i, "1 > 0") for i in range(len(spec.constraints))],
    }
    for section, entries in (("scenarios", spec.scenarios), ("candidates", spec.candidates)):
        changes[section] = kept(section, entries, lambda _, e: arms_chosen(e, column).values())
    return spec.model_copy(update=changes)
