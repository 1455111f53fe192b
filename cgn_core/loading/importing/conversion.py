"""From another program's model file to a problem file that is known to load."""

import math
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cgn_core import limits
from cgn_core.errors import InputError, suggest
from cgn_core.files.notes import relabelling, warn
from cgn_core.files.text import read_text
from cgn_core.files.writing import write_file
from cgn_core.loading.formats import load_problem
from cgn_core.loading.importing import tree
from cgn_core.loading.importing.draft import Block, Draft, Value, Wishes
from cgn_core.loading.importing.notation import lines_of
from cgn_core.loading.importing.scripts import chosen_model
from cgn_core.loading.importing.tree import Call, RefusalError, Unsupported
from cgn_core.loading.importing.writing import RANGES, problem_text
from cgn_core.loading.mrgsolve.translation import from_mrgsolve
from cgn_core.loading.nlmixr2.translation import from_nlmixr2
from cgn_core.loading.nonmem.translation import from_nonmem
from cgn_core.models.equations import Equations
from cgn_core.models.expressions import FUNCTIONS
from cgn_core.models.extensions import SPECIAL_FUNCTIONS
from cgn_core.models.syntax import BINDING, unknown_function

_WRITABLE = {*FUNCTIONS, *SPECIAL_FUNCTIONS, *BINDING, "neg", "!", "cmt"}
_MOST_REFUSALS = 10
# The first pattern that a file matches tells its language.
_LANGUAGES: list[tuple[str, Callable[[str, Path, Wishes], Draft]]] = [
    (r"^[ \t]*\$(DATA?|INFI\w*)\b", from_nonmem),
    (r"^[ \t]*(\$|\[ *)(PARAM|CMT|INIT|ODE|MAIN|PKMODEL|CAPTURE)\b", from_mrgsolve),
    (r"^(?![ \t]*;)[^#\n]*\bmodel\s*\(\s*\{", from_nlmixr2),
    (r"^[ \t]*\$(INP|EST|SUB)", from_nonmem),
    (r"^[ \t]*(\$|\[ *)PRED\b", from_mrgsolve),
]


def import_model(file: Path, out: Path, wishes: Wishes, replace: bool = False) -> list[str]:
    """Write a problem file unless the model is refused, and give what was assumed."""
    _check_free(out, replace, file, wishes.data)
    draft = draft_of(file, wishes)
    assert draft.data_file is not None
    with tempfile.TemporaryDirectory() as scratch:
        try:
            unread = ""
            _try_out(draft, file, Path(scratch) / out.name)
        except InputError as error:
            # Its remedy is an option, which can be given only in a file that has been written.
            unread = str(error)
            if not unread.startswith(str(draft.data_file.absolute())) or "`" not in unread:
                raise
    out.parent.mkdir(parents=True, exist_ok=True)
    text, _ = problem_text(draft, file.name, _path_from(out.parent, draft.data_file))
    _check_free(out, replace, draft.data_file)
    write_file(out, text)
    if unread:
        raise InputError(
            f"{unread}\n{out} was written all the same. Add the option under its `data`, and run "
            f"`cgn check {out}`."
        )
    return draft.notes


def _check_free(out: Path, replace: bool, *inputs: Path | None) -> None:
    if os.path.lexists(out) and (not replace or out.is_dir()):
        raise InputError(f"{out} exists already. Choose another name, or give --force.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is an input. Choose another name.")


def _path_from(folder: Path, file: Path) -> str:
    """Relative where the two could be moved together."""
    folder, file = folder.resolve(), file.parent.resolve() / file.name
    nearby = folder.anchor == file.anchor and folder.parts[:2] == file.parts[:2]
    return (Path(os.path.relpath(file, folder)) if nearby else file).as_posix()


def draft_of(file: Path, wishes: Wishes) -> Draft:
    text = read_text(file, limits.MODEL_FILE_BYTES)
    with _refusals_of(file):
        text, notes = chosen_model(text, wishes.model)
        draft = _reader_of(text)(text, file, wishes)
        draft.notes[:0] = notes
        _refuse_unsupported(draft, file)
        _choose_estimated(draft, wishes.estimate)
        _settle_random_effects(draft, wishes)
    draft.notes.append(RANGES)
    return draft


@contextmanager
def _refusals_of(file: Path) -> Iterator[None]:
    """Turn a refusal into an error that names the file and line."""
    try:
        yield
    except RefusalError as refusal:
        raise InputError(f"{_place(file, refusal.line)}: {refusal.cause}") from None
    except RecursionError:
        raise InputError(f"{file}: an expression is too long or too deeply nested.") from None


def _reader_of(text: str) -> Callable[[str, Path, Wishes], Draft]:
    for pattern, read in _LANGUAGES:
        if re.search(pattern, text, re.M | re.I):
            return read
    raise RefusalError(
        0,
        "this is not a NONMEM control stream, an nlmixr2 or rxode2 function with a model block, "
        "or an mrgsolve model. An SBML model goes under `sbml` in a problem file.",
    )


def _place(file: Path, line: int) -> str:
    return f"{file}, line {line}" if line else str(file)


def _refuse_unsupported(draft: Draft, file: Path) -> None:
    causes: dict[str, int] = {}
    for statement in tree.flattened(draft.statements):
        target = statement.target if isinstance(statement, tree.Assign) else None
        for node in tree.nodes_in(statement):
            if isinstance(node, Unsupported):
                causes.setdefault(f"{node.cause}.", statement.line)
            elif (
                isinstance(node, Call) and node is not target and node.name.lower() not in _WRITABLE
            ):
                causes.setdefault(unknown_function(node.name), statement.line)
    if causes:
        first = sorted(causes, key=causes.__getitem__)[:_MOST_REFUSALS]
        raise InputError("\n".join(f"{_place(file, causes[cause])}: {cause}" for cause in first))


def _choose_estimated(draft: Draft, wanted: Sequence[str]) -> None:
    effects = [name for block in draft.blocks for name in block.names]
    known = [*(value.name for value in draft.values), *effects]
    for name in wanted:
        if name not in known and name not in (value.alias for value in draft.values):
            raise RefusalError(0, f"--estimate {name}: no such value. {suggest(name, known)}")
    if wanted:
        for value in draft.values:
            value.fixed = value.name not in wanted and value.alias not in wanted
        shared: list[Block] = []
        for block in draft.blocks:
            shared = [*shared, block] if block.same else [block]
            shared[0].fixed = not any(name in wanted for each in shared for name in each.names)
        draft.notes.append("Only what --estimate names is estimated; the rest is fixed.")
    for value in draft.values:
        if not math.isfinite(value.start):
            cause = f"{value.name} has no finite value. Give it one, or a column of the data."
            raise RefusalError(value.line, cause)
        if not value.fixed and not (value.lower <= value.start <= value.upper):
            raise RefusalError(value.line, f"{value.name} starts outside its bounds.")
    if all(value.fixed for value in draft.values):
        choices = ", ".join(known[:12]) + ", ..." * (len(known) > 12)
        raise RefusalError(0, f"nothing is estimated. Give --estimate with some of: {choices}.")


def _settle_random_effects(draft: Draft, wishes: Wishes) -> None:
    """Split blocks at their zeros. An effect without variance is a constant."""
    families: list[list[list[Block]]] = []
    for block in draft.blocks:
        if block.same:
            families[-1].append(block.parts())
        else:
            families.append([block.parts()])
    parts = [part for family in families for alike in zip(*family, strict=True) for part in alike]
    bare = [output.name for output in draft.outputs if output.sd is None]
    idle = [part for part in parts if bare or not part.matrix.any()]
    for part in idle:
        if bare and set(part.names) & set(wishes.estimate):
            raise RefusalError(part.line, f"random effects need a residual error for {bare[0]}.")
        draft.values += [Value(name, 0.0, part.line, fixed=True) for name in part.names]
    if bare:
        draft.notes.append(
            f"{', '.join(bare)} has no residual error in the model, so it is fitted by least "
            f"squares{', and the random effects are held at 0' * bool(parts)}."
        )
    draft.blocks = [part for part in parts if not any(part is other for other in idle)]
    for part in draft.blocks:
        if not part.fixed and not part.same and not part.matrix.all():
            raise RefusalError(
                part.line, "a block with some covariances held at 0 is not supported."
            )
        if np.linalg.eigvalsh(part.matrix)[0] <= 0:
            raise RefusalError(part.line, f"the omega of {part.names[0]} is not positive definite.")


def _try_out(draft: Draft, file: Path, trial: Path) -> None:
    """Load and simulate the draft. What goes wrong is told by the model file's lines."""
    assert draft.data_file is not None
    with _refusals_of(file):
        text, origins = problem_text(draft, file.name, draft.data_file.absolute().as_posix())
    write_file(trial, text)
    with relabelling(lambda message: _relabelled(message, trial, file, origins)):
        if not draft.data_file.exists() and draft.language == "NONMEM":
            _try_without_data(draft, file, trial, text)
            return
        problem = load_problem(trial)
        simulation = problem.simulate(problem.nominal[None])
        if simulation.cause.any():
            cause = problem.explain_failure(simulation, simulation.cause)
            warn(f"{file}: the model fails at its initial values: {cause}.")


def _try_without_data(draft: Draft, file: Path, trial: Path, text: str) -> None:
    declared = [value.name for value in draft.values]
    declared += [name for block in draft.blocks for name in block.names]
    columns = str(draft.data["names"]).split()
    code = "\n".join(code for code, _, _ in lines_of(draft.statements))
    first = text.splitlines().index("equations: |") + 2
    Equations(code, declared, str(trial), first, columns.__contains__)
    warn(
        f"{file}: its data file {draft.data_file} is missing, so the problem was not tried out. "
        "Put the file there, or import again with --data."
    )


def _relabelled(message: str, trial: Path, file: Path, origins: Sequence[int]) -> str:
    return re.sub(
        rf"{re.escape(str(trial))}(?:, line (\d+))?",
        lambda found: _place(file, origins[int(found[1]) - 1] if found[1] else 0),
        message,
    )
