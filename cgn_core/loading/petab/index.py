"""Which files a PEtab problem's YAML names. Needs none of the PEtab libraries."""

from pathlib import Path
from typing import Any

from cgn_core.files.documents import Document, Key
from cgn_core.loading.problem_file.outside import relative_to

Entries = dict[str, tuple[Any, Key]]  # by kind of file: what is written, and where
_OPTIONAL = ("condition", "experiment", "mapping")  # in format 2


def petab_format(document: Document) -> int:
    version = str(document.content.get("format_version", "missing"))
    if (major := version.split(".")[0]) not in ("1", "2"):
        raise document.error(
            ("format_version",), f"PEtab format {version} is not supported, only formats 1 and 2."
        )
    return int(major)


def petab_paths(path: Path, document: Document) -> dict[str, list[Path]]:
    is_first = petab_format(document) == 1
    if document.content.get("extensions"):
        raise document.error(("extensions",), "PEtab extensions are not supported.")
    paths = {}
    for kind, (value, key) in (_format_1 if is_first else _format_2)(document).items():
        names = [value] if isinstance(value, str) else value or []
        may_lack = not is_first and kind in _OPTIONAL
        is_list = isinstance(names, list) and all(isinstance(name, str) for name in names)
        if not is_list or not (names or may_lack):
            raise document.error(key, "it must name at least one file.")
        if any("://" in name for name in names):
            raise document.error(key, "URLs are not supported. Download the file.")
        if kind == "sbml" and len(names) > 1:
            raise document.error(key, "several models are not supported.")
        paths[kind] = [relative_to(path, name) for name in names]
    return paths


def _format_1(document: Document) -> Entries:
    problems = document.content.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise document.error(("problems",), "exactly one entry is supported, not several models.")
    if problems[0].get("mapping_files"):
        raise document.error(("problems", 0, "mapping_files"), "mapping files need format 2.")
    entries: Entries = {"parameter": (document.content.get("parameter_file"), ("parameter_file",))}
    for kind in ("sbml", "condition", "observable", "measurement"):
        entries[kind] = problems[0].get(f"{kind}_files"), ("problems", 0, f"{kind}_files")
    return entries


def _format_2(document: Document) -> Entries:
    if "problems" in document.content:
        raise document.error(("problems",), "format 2 lists its files at the top, not under this.")
    models = document.content.get("model_files")
    if not isinstance(models, dict) or not models:
        raise document.error(("model_files",), "it must name a model, with language and location.")
    if len(models) > 1:
        raise document.error(("model_files",), "several models are not supported.")
    ((name, model),) = models.items()
    language = model.get("language") if isinstance(model, dict) else None
    if str(language).lower() != "sbml":
        raise document.error(
            ("model_files", name), f"the language {language} is not supported, only sbml."
        )
    entries: Entries = {"sbml": (model.get("location"), ("model_files", name, "location"))}
    for kind in ("parameter", "observable", "measurement", *_OPTIONAL):
        entries[kind] = document.content.get(f"{kind}_files"), (f"{kind}_files",)
    return entries
