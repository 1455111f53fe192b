"""`fix` and `leave_out` for a PEtab problem. They act on the problem, whatever its format."""

import csv
import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cgn_core import limits
from cgn_core.data.columns import Table
from cgn_core.errors import suggest
from cgn_core.files.documents import Document, Schema
from cgn_core.files.text import read_text
from cgn_core.loading.petab.index import petab_paths
from cgn_core.loading.problem_file.schema import Fix
from cgn_core.loading.variants import Variant
from cgn_core.problems.experiments import keeping, rebuilt
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.problems.problem import Problem


class _Changes(Schema):
    fix: Fix


def refuse_other_keys(variant: Variant, document: Document) -> None:
    """`document` is the file as it is written."""
    known = ["fix", "leave_out", *document.content]
    for name in variant.changes:
        if name not in known:
            cause = "a PEtab problem takes `fix`, `leave_out` and its own YAML file's keys."
            raise variant.error((name,), f"{cause} {suggest(name, known)}")


def measurements(file: Path, document: Document) -> Table:
    """A row for each observation."""
    paths = petab_paths(file, document)["measurement"]
    rows = [
        {name: cell or "" for name, cell in row.items() if name is not None}
        for path in paths
        for row in csv.DictReader(
            io.StringIO(read_text(path, limits.DATA_FILE_BYTES)), delimiter="\t"
        )
    ]
    filled = [row for row in rows if "".join(row.values()).strip()]
    return Table.of(f"{', '.join(map(str, paths))}, measurement", filled)


def changed(problem: Problem, variant: Variant, file: Path, document: Document) -> Problem:
    left_out, fix = variant.left_out, variant.changes.get("fix")
    fix = variant.source.validate(_Changes, {"fix": fix}, variant.key).fix
    if not left_out and not fix:
        return problem
    kept = np.ones(len(problem.observations), bool)
    for name, values in left_out.items():
        table = measurements(file, document)
        column = table.require(name, " to leave out")
        for value in values or [""]:
            if not (rows := table.matches(column, [value])).any():
                raise variant.error(("leave_out", name), f"no sample has the value {value!r}.")
            kept &= ~rows
    if not kept.any():
        raise variant.error(("leave_out",), "it leaves no samples.")
    starts = dict(zip(problem.parameter_names, problem.nominal.tolist(), strict=True))
    for name in fix:
        if name not in starts:
            cause = f"no estimated parameter has this name. {suggest(name, starts)}"
            raise variant.error(("fix", name), cause)
    if len(fix) == len(starts):
        raise variant.error(("fix",), "it leaves nothing to estimate.")
    fixed = {name: starts[name] if value == "start" else value for name, value in fix.items()}
    digest = fingerprint(problem.fingerprint, kept, sorted(fixed.items()))
    return replace(_fixing(keeping(problem, kept), fixed), fingerprint=digest)


def _fixing(problem: Problem, values: Mapping[str, float]) -> Problem:
    """They become the last of its constants."""
    symbolic, parameters = problem.symbolic, problem.parameters
    assert symbolic is not None
    if not values:
        return problem
    fixed = [parameters.names.index(name) for name in values]
    free = [index for index in range(len(parameters)) if index not in fixed]
    order = [*free, *range(len(parameters), len(symbolic.inputs)), *fixed]
    schedule = symbolic.schedule
    if (sources := schedule.sources) is not None:
        schedule = replace(schedule, sources=np.where(sources < 0, -1, np.argsort(order)[sources]))
    symbolic = replace(
        symbolic,
        inputs=[symbolic.inputs[index] for index in order],
        constants=np.append(symbolic.constants, list(values.values())),
        schedule=schedule,
    )
    return replace(
        rebuilt(problem, symbolic, problem.noise),
        parameters=parameters.among(free),
        constants=(*problem.constants, *values),
        priors={new: problem.priors[old] for new, old in enumerate(free) if old in problem.priors},
    )
