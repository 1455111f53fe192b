"""A name that a variant brings in and nothing uses is most likely a mistyped one."""

from collections.abc import Iterable

from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.loading.problem_file.schema import ProblemSpec
from cgn_core.models.syntax import NAME


def unused_among(names: Iterable[str], spec: ProblemSpec, in_model: set[str]) -> list[str]:
    """`in_model` are the names that the equations and outputs are computed from."""
    texts = [spec.equations or "", *spec.derived.values(), *spec.constraints, *spec.outputs]
    texts += [entry for entry in spec.constants.values() if isinstance(entry, str)]
    texts += [output for entry in spec.scenarios.values() for output in entry.outputs]
    texts += [text or "" for o in spec.outputs.values() for text in (o.sd, o.censored, o.limit)]
    used = {*NAME.findall(" ".join(texts)), *in_model}
    return [name for name in names if name not in used]


def refuse_idle_changes(document: Document, spec: ProblemSpec, in_model: set[str]) -> None:
    own_code = not spec.is_symbolic and any(
        key[0] in ("python", "command") for key in document.borrowed
    )
    names = [*spec.parameters, *spec.constants]
    for section, entries in (("parameters", spec.parameters), ("constants", spec.constants)):
        for name in unused_among(entries, spec, in_model):
            in_file = any((own, name) in document.lines for own in ("parameters", "constants"))
            in_file |= document.origin(section, name)[0] is document
            if not (in_file or own_code):
                hint = suggest(name, [other for other in names if other != name])
                cause = f"the problem has no such name, and nothing uses it. {hint}"
                raise document.error((section, name), cause)
