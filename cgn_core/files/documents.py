"""YAML that means what it says and remembers its line numbers.

Scalars follow YAML 1.2: `1e-3` is a number; `on`, `NO` and `010:30` are text. Keys are always text.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from cgn_core import limits
from cgn_core.errors import InputError, suggest
from cgn_core.files.text import read_text

Key = tuple[str | int, ...]
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}


class Schema(BaseModel):
    """Base of every validated section: unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


SchemaT = TypeVar("SchemaT", bound=BaseModel)


@dataclass
class Document:
    """Plain data, with the line on which each value starts."""

    name: str
    content: Any = None
    lines: dict[Key, int] = field(default_factory=dict)
    # Values that were laid over it: the document that has them, and under which key.
    borrowed: dict[Key, tuple["Document", Key]] = field(default_factory=dict)

    def origin(self, *key: str | int) -> tuple["Document", Key]:
        """Where a value is written."""
        for length in range(1, len(key) + 1):
            if key[:length] in self.borrowed:
                source, at = self.borrowed[key[:length]]
                return source, (*at, *key)
        return self, key

    def line(self, *key: str | int) -> int:
        while key and key not in self.lines:
            key = key[:-1]
        return self.lines.get(key, 0)

    def place(self, *key: str | int) -> str:
        source, key = self.origin(*key)
        line = source.line(*key)
        return f"{source.name}, line {line}" if line else source.name

    def address(self, *key: str | int) -> str:
        """The place, and the key there."""
        path = ".".join(map(str, self.origin(*key)[1]))
        return f"{self.place(*key)}: {path}" if path else self.place()

    def error(self, key: Key, cause: str) -> InputError:
        return InputError(f"{self.address(*key)}: {cause}")

    def validate(self, schema: type[SchemaT], content: Any, at: Key = ()) -> SchemaT:
        """`content`, found at the key `at`, as `schema`; or one error that names its line."""
        try:
            return schema.model_validate(content)
        except ValidationError as failure:
            # A mistyped key also makes one missing: the typo is the more useful half.
            first = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        key = first["loc"]
        if first["type"] == "extra_forbidden":
            cause = f"unknown key. {suggest(str(key[-1]), _keys_at(schema, key[:-1]))}"
        elif first["input"] is None and self.origin(*at, *key)[0] is not self:
            cause = "`null` removes a key, and the problem file has none of this name."
        elif first["type"] == "missing":
            cause = "this is required and missing."
        elif first["type"] == "value_error":
            cause = str(first["msg"]).removeprefix("Value error, ")
        elif first["type"] in ("model_type", "dict_type"):
            cause = f"expected `key: value` entries, not {first['input']!r:.60}."
        else:
            cause = f"{first['msg'][0].lower()}{first['msg'][1:]}, not {first['input']!r:.60}."
        raise self.error((*at, *key), cause)


def _keys_at(schema: type[BaseModel], key: Key) -> list[str]:
    for part in key:
        if part in schema.model_fields:
            schema = _schema_within(schema.model_fields[str(part)].annotation) or schema
    return list(schema.model_fields)


def _schema_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_schema_within, get_args(annotation))), None)


def read_document(path: Path) -> Document:
    return parse_document(read_text(path, limits.YAML_FILE_BYTES), str(path))


def parse_document(text: str, path: str) -> Document:
    document, text = Document(path), text.replace("\xa0", " ")
    try:
        roots = [
            root
            for root in yaml.compose_all(text, Loader=yaml.BaseLoader)
            if root is not None and root.value != ""
        ]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f", line {mark.line + 1}" if mark else ""
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    except RecursionError:
        raise InputError(f"{path}: nested more than {limits.NESTING_DEPTH} deep.") from None
    if len(roots) != 1:
        raise InputError(f"{path}: expected one YAML document, found {len(roots)}.")
    document.content = _construct(roots[0], (), document)
    if not isinstance(document.content, dict):
        raise InputError(f"{path}: expected `key: value` entries at the top of the file.")
    return document


def _construct(node: yaml.Node, key: Key, document: Document) -> Any:
    if len(key) > limits.NESTING_DEPTH:
        raise InputError(f"{document.place(*key)}: nested more than {limits.NESTING_DEPTH} deep.")
    limits.check(document.name, "values, counting aliases", len(document.lines), limits.YAML_VALUES)
    if isinstance(node, yaml.ScalarNode):
        # A block's text starts below its `|`.
        document.lines[key] = node.start_mark.line + (2 if node.style in ("|", ">") else 1)
        return node.value if node.style else scalar(node.value)
    document.lines.setdefault(key, node.start_mark.line + 1)
    if isinstance(node, yaml.SequenceNode):
        return [_construct(item, (*key, index), document) for index, item in enumerate(node.value)]
    entries: dict[str, Any] = {}
    for name_node, value_node in node.value:
        name, line = name_node.value, name_node.start_mark.line + 1
        if not isinstance(name, str):
            raise InputError(f"{document.name}, line {line}: a key must be plain text.")
        if name in entries:
            raise InputError(
                f"{document.name}, line {line}: duplicate key {name!r}; "
                f"it is also on line {document.line(*key, name)}."
            )
        document.lines[(*key, name)] = line
        entries[name] = _construct(value_node, (*key, name), document)
    merged = entries.pop("<<", [])
    for inherited in merged if isinstance(merged, list) else [merged]:
        if not isinstance(inherited, dict):
            raise document.error((*key, "<<"), "only `key: value` entries can be merged.")
        entries = {**inherited, **entries}
    return entries


def scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text.lower().replace(".inf", "inf"))
    return _WORDS.get(text.lower(), text)
