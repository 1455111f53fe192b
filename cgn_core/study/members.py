"""The problems that one entry of a study stands for: its variants, and their subjects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cgn_core.data import cells
from cgn_core.data.columns import Table
from cgn_core.data.events import subjects_of
from cgn_core.data.names import column_key
from cgn_core.data.table import chosen_rows, read_table
from cgn_core.errors import InputError
from cgn_core.files.digests import Sources, digests_of
from cgn_core.files.documents import Document, Key, read_document
from cgn_core.files.notes import silence
from cgn_core.loading.formats import is_petab, source_files, varied
from cgn_core.loading.problem_file.outside import relative_to
from cgn_core.loading.problem_file.planned import has_values
from cgn_core.loading.problem_file.rows import read_rows
from cgn_core.loading.problem_file.schema import ProblemSpec
from cgn_core.loading.variants import Variant
from cgn_core.study.config import ProblemEntry, file_name


@dataclass(frozen=True)
class Member:
    label: str  # after the entry's name; empty for the plain problem
    variant: Variant
    sources: Sources
    subject: str | None = None
    planned: bool = False
    has_candidates: bool = False
    left_out: str = ""  # the column of which `leave_out` made it


def members_of(file: Path, entry: ProblemEntry, study: Document, key: Key) -> Iterator[Member]:
    """`key` is the entry's in the study's file."""
    document = read_document(file)
    plain = _member("", Variant({}, study, key), file, document, entry)
    members = [plain]
    for label, changes in entry.variants.items():
        variant = Variant(changes, study, (*key, "variants", label))
        members.append(_member(label, variant, file, document, entry))
    for column in entry.leave_out:
        with Variant({column: None}, study, (*key, "leave_out")).blamed():
            values = _values(file, varied(document, plain.variant), column)
        for value in values:
            changes = {**plain.variant.changes, "leave_out": {column: value}}
            label = _unused(file_name(f"without_{column}_{value}"), [m.label for m in members])
            variant = Variant(changes, study, key)
            members.append(replace(plain, label=label, variant=variant, left_out=column))
    for member in members:
        yield from _subjects(member, file, document) if entry.each_subject else [member]


def _member(
    label: str, variant: Variant, file: Path, written: Document, entry: ProblemEntry
) -> Member:
    with variant.blamed():
        document = varied(written, variant)
        sources = digests_of(source_files(file, document), file.parent)
        if is_petab(document):
            return Member(label, variant, sources)
        spec = document.validate(ProblemSpec, document.content)
        data, planned = relative_to(file, spec.data.file), spec.planned
    if entry.replicates and not planned and not has_values(data, spec.data, list(spec.outputs)):
        variant, planned = replace(variant, changes={**variant.changes, "planned": True}), True
    return Member(label, variant, sources, None, planned, bool(spec.candidates))


def _subjects(member: Member, file: Path, written: Document) -> Iterator[Member]:
    document = varied(written, member.variant)
    if is_petab(document):
        raise InputError(f"{file}: `each_subject` does not apply to a PEtab problem.")
    spec = document.validate(ProblemSpec, document.content)
    with member.variant.blamed():
        data = relative_to(file, spec.data.file)
        table = _table(file, document) if spec.leave_out else read_table(data, spec.data)
        subjects = subjects_of(table)[0]
    for subject in subjects:
        label = f"{member.label}-{subject}" if member.label else subject
        yield replace(member, label=label, subject=subject)


def _values(file: Path, document: Document, name: str) -> Sequence[str]:
    """As they are written, on the rows that give no dose."""
    with silence():
        table = _table(file, document).with_aside().with_synonym(column_key(name))
    column = table.require(name, " to leave out").written
    codes = column.codes[table.column("AMT").blank & ~column.missing]
    texts = [column.texts[code] for code in codes[np.sort(np.unique(codes, return_index=True)[1])]]
    # 10 and 10.0 are one value to a filter.
    values = {_meaning(text, table.decimal): cells.label(text) for text in texts}
    if len(values) < 2:
        raise InputError(f"the samples have {len(values)} value(s) of {name}, and it takes two.")
    return list(values.values())


def _meaning(text: str, decimal: str) -> float | str:
    number = cells.to_number(text, decimal)
    return text if number is None else number


def _table(file: Path, document: Document) -> Table:
    if is_petab(document):
        from cgn_core.loading.petab_variants import measurements

        return measurements(file, document)
    spec = document.validate(ProblemSpec, document.content)
    return chosen_rows(*read_rows(file, spec, document), None)


def _unused(label: str, taken: Sequence[str]) -> str:
    """Values that differ only in what a file's name cannot hold, or in their case."""
    folded = {name.casefold() for name in taken}
    options = (label, *(f"{label}_{number}" for number in range(2, len(taken) + 3)))
    return next(option for option in options if option.casefold() not in folded)
