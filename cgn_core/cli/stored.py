"""The runs that a command is given, and the problem that they came from."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import xarray as xr

from cgn_core.errors import InputError
from cgn_core.files.documents import read_document
from cgn_core.loading.formats import load_problem
from cgn_core.problems.problem import Problem
from cgn_core.storage.metadata import read_metadata
from cgn_core.storage.reading import Run, runs_at

Opened = list[tuple[Run, xr.Dataset]]


def opened(paths: Iterable[Path]) -> dict[tuple[str, str], Opened]:
    """By the problem's name and fingerprint."""
    groups: dict[tuple[str, str], Opened] = {}
    for path in dict.fromkeys(paths):
        found = [each for each in runs_at(path) if read_metadata(each.path)]
        if not found:
            raise InputError(f"{path}: there is no store here.")
        for each in found:
            stored = each.open()
            key = (each.problem, stored.attrs["fingerprint"])
            groups.setdefault(key, []).append((each, stored))
    return groups


def file_of(stored: xr.Dataset, store: Path) -> Path | None:
    name = stored.attrs.get("problem_file")
    return None if name is None else (store.resolve() / name).resolve()


def problem_of(stored: xr.Dataset, store: Path, given: Sequence[Path]) -> Problem | str:
    """The problem, or why it is not to be had."""
    attributes = stored.attrs
    subject = attributes.get("problem_subject")
    variant = json.loads(attributes.get("problem_variant", "{}"))
    # A store may come from someone else, so it does not get to choose code to run.
    if {"python", "command"} & set(variant):
        variant = {}
    for file in given:
        try:
            problem = load_problem(file, subject=subject, variant=variant)
        except InputError:  # it may be the file of another store
            if not variant:
                raise
            continue
        if problem.fingerprint == attributes["fingerprint"]:
            return problem
    if (own := file_of(stored, store)) is None:
        return "the store does not say which problem file it came from."
    try:
        if {"python", "command"} & set(read_document(own).content):
            return f"its problem, {own.name}, runs your own code, which is done only when asked."
        problem = load_problem(own, subject=subject, variant=variant)
    except InputError:
        return f"its problem, {own.name}, has moved or can no longer be read."
    if problem.fingerprint == attributes["fingerprint"]:
        return problem
    if "problem_variant" in attributes and not variant:
        return "its variant names your own code. Write that into a problem file, and fit again."
    return f"its problem, {own.name}, has changed since."
