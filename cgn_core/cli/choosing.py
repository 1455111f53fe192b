"""The problem that a command's arguments ask for."""

from argparse import Namespace
from pathlib import Path

from cgn_core.errors import InputError
from cgn_core.files.documents import Document, parse_document, read_document, scalar
from cgn_core.loading.formats import load_variant
from cgn_core.loading.variants import Variant, written_out
from cgn_core.problems.problem import Problem


def chosen_variant(arguments: Namespace) -> Variant:
    text, source = arguments.variant, Document("the command line", {})
    if text is not None:
        is_inline = "{" in text or ": " in text
        source = parse_document(text, "--variant") if is_inline else read_document(Path(text))
    changes = dict(source.content)
    for key, pairs in (("fix", arguments.fix), ("leave_out", arguments.leave_out)):
        if pairs and not isinstance(own := written_out((key,), changes.get(key) or {}), dict):
            raise InputError(f"{source.address(key)}: expected `key: value` entries.")
        for name, value in pairs:
            before = own.get(name, [])
            more = [*(before if isinstance(before, list) else [before]), value]
            changes[key] = own = own | {name: scalar(value) if key == "fix" else more}
    return Variant(changes, source)


def chosen_problem(file: Path, arguments: Namespace) -> Problem:
    return load_variant(file, arguments.subject, chosen_variant(arguments))
