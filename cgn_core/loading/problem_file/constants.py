"""The `constants` section, whose entries may be arithmetic."""

import math
from collections.abc import Mapping

from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.models.equations import Equations
from cgn_core.models.expressions import as_float, leaves


def read_constants(
    entries: Mapping[str, float | str], document: Document
) -> tuple[dict[str, float], dict[str, tuple[str, str]]]:
    """The numbers, and the formulas in other constants, each with its place.

    A formula stays one, so that it follows when a scenario sets another constant.
    """
    numbers, formulas, scope = {}, {}, Equations("", entries, document.name)
    for name, entry in entries.items():
        if not isinstance(entry, str):
            numbers[name] = entry
            continue
        place = document.place("constants", name)
        expression = scope.expression(entry, place)
        names = {symbol.name for symbol in leaves([expression], {})}
        if others := sorted(names - set(entries)):
            other = scope.describe(others[0])
            cause = f"it may use other constants, but not {other}. Move it to the equations."
            hint = suggest(other, set(entries) - {name}) if len(entries) > 1 else ""
            raise document.error(("constants", name), f"{cause} {hint}".strip())
        if names:
            formulas[name] = (entry, place)
        elif (value := as_float(expression)) is not None and math.isfinite(value):
            numbers[name] = value
        else:
            raise document.error(("constants", name), f"{entry!r} is not a finite number.")
    return numbers, formulas
