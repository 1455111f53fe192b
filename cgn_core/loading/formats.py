"""From a problem file to a `Problem`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cgn_core.errors import InputError
from cgn_core.files.digests import digests_of
from cgn_core.files.documents import Document, read_document
from cgn_core.files.notes import collecting
from cgn_core.files.text import require_file
from cgn_core.loading.variants import Variant
from cgn_core.problems.problem import Problem


def is_petab(document: Document) -> bool:
    return "format_version" in document.content or "parameter_file" in document.content


def load_problem(
    path: str | os.PathLike[str],
    *,
    subject: str | None = None,
    variant: Mapping[str, Any] | None = None,
) -> Problem:
    """Read a problem file, or a PEtab problem's YAML.

    Parameters
    ----------
    path : str or path
    subject : str, optional
        Keeps only the rows of this ID.
    variant : mapping, optional
        Keys of a problem file, which are laid over it. Among them `fix` holds parameters at given
        values, and `leave_out` names a column and the values whose rows to leave out.

    Returns
    -------
    Problem

    Examples
    --------
    >>> file = "config/problems/theophylline.yaml"
    >>> cgn.load_problem(file, variant={"fix": {"ka": 1.5}}).parameter_names
    ['CL', 'V']
    """
    return load_variant(Path(path), subject, Variant.of(variant))


def load_variant(file: Path, subject: str | None, variant: Variant) -> Problem:
    with collecting() as notes, variant.blamed():
        try:
            problem = _load(file, subject, variant)
        except RecursionError:  # the limits count levels as written, and some functions add more
            raise InputError(f"{file}: a formula of the model is nested too deeply.") from None
    return replace(
        problem,
        name=f"{problem.name}-{variant.label}" if variant.changes else problem.name,
        variant=variant.changes,
        reading=replace(problem.reading, warnings=tuple(notes)),
    )


def varied(document: Document, variant: Variant) -> Document:
    """A problem's file as the variant has it. For PEtab, `fix` and `leave_out` are still to do."""
    if not is_petab(document):
        own = Variant(document.content, document).left_out if variant.left_out else {}
        both = {name: [*own.get(name, ()), *values] for name, values in variant.left_out.items()}
        left_out = {"leave_out": both} if both else {}
        return replace(variant, changes={**variant.changes, **left_out}).laid_over(document)
    from cgn_core.loading.petab_variants import refuse_other_keys

    refuse_other_keys(variant, document)
    rest = {key: value for key, value in variant.changes.items() if key not in ("fix", "leave_out")}
    return replace(variant, changes=rest).laid_over(document)


def source_files(file: Path, document: Document) -> list[Path]:
    """Return the problem file and every file that it names. `document` is as `varied` gives it."""
    from cgn_core.loading.petab.index import petab_paths
    from cgn_core.loading.problem_file.outside import model_files, relative_to
    from cgn_core.loading.problem_file.schema import ProblemSpec

    if is_petab(document):
        paths = petab_paths(file, document).values()
        return [file, *(require_file(path) for own in paths for path in own)]
    spec = document.validate(ProblemSpec, document.content)
    return [file, require_file(relative_to(file, spec.data.file)), *model_files(file, spec)]


def _load(file: Path, subject: str | None, variant: Variant) -> Problem:
    document = varied(plain := read_document(file), variant)
    problem = _assembled(file, plain, document, subject, variant)
    return replace(problem, sources=digests_of(source_files(file, document), file.parent))


def _assembled(
    file: Path, plain: Document, document: Document, subject: str | None, variant: Variant
) -> Problem:
    if not is_petab(document):
        from cgn_core.loading.problem_file.assembly import Assembly

        return Assembly(file, document, subject, plain if variant.changes else None).problem()
    if subject is not None:
        raise InputError(f"{file}: a PEtab problem has no subjects to choose from.")
    try:
        from cgn_core.loading.petab.translation import petab_problem
    except ModuleNotFoundError as error:
        raise InputError(
            f"{file}: PEtab problems need the package {error.name}. "
            "Install cgn-core with its `petab` extra."
        ) from None
    from cgn_core.loading.petab_variants import changed

    return changed(petab_problem(file, document), variant, file, document)
