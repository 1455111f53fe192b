"""The two names of an arm's parameter: `F[fed]` for users, and one that equations can hold."""

import re
from collections.abc import Callable, Iterable, Mapping

from cgn_core.errors import suggest
from cgn_core.models.syntax import NAME

_INNER = ".per."
# A label may itself hold one pair of brackets.
_SHOWN = re.compile(r"([\w.]+)\[((?:[^\[\]]|\[[^\[\]]*\])*)\]")


def arm_label(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def inner_name(name: str, index: int) -> str:
    return f"{name}{_INNER}{index}"


def without_inner(names: Iterable[str]) -> list[str]:
    return [name for name in names if _INNER not in name]


def arms_named(text: str) -> list[tuple[str, str]]:
    """Each parameter with a label in the text."""
    return [(name, label.strip()) for name, label in _SHOWN.findall(text)]


def with_shown_names(message: str, shown: Mapping[str, str]) -> str:
    """The message with each arm's parameter named as the user wrote it."""
    return NAME.sub(lambda found: shown.get(found[0], found[0]), message)


def with_inner_names(text: str, shown: Mapping[str, str], error: Callable[[str], Exception]) -> str:
    inner = {name: own for own, name in shown.items()}

    def replaced(found: re.Match[str]) -> str:
        if (name := f"{found[1]}[{found[2].strip()}]") not in inner:
            raise error(f"no parameter is named {name}. {suggest(name, inner)}")
        return inner[name]

    return _SHOWN.sub(replaced, text)
