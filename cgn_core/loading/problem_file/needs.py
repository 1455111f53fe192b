"""What a problem file's equations need from its data, and where their names collide."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

from sympy import Expr, Symbol

from cgn_core.data.columns import Table
from cgn_core.data.names import DOSE_COLUMNS, STANDARD_COLUMNS, column_key
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.errors import suggest
from cgn_core.files.documents import Document
from cgn_core.files.notes import warn
from cgn_core.loading.problem_file.arm_names import without_inner
from cgn_core.loading.problem_file.schema import ProblemSpec
from cgn_core.models.equations import Equations
from cgn_core.models.expressions import TIME, ZERO, leaves
from cgn_core.models.requests import OfDoses, Previous
from cgn_core.models.system import System


def names_in(expressions: Iterable[Expr], system: System) -> set[str]:
    """The inputs, states and columns that they are computed from."""
    return {symbol.name for symbol in leaves(expressions, system.definitions)}


def vocabulary(
    equations: Equations,
    outputs: Mapping[str, Sequence[Expr]],
    table: Table,
    black_box: bool,
    censoring: Mapping[str, Sequence[Expr]] | None = None,
    arguments: Sequence[Expr] = (),
) -> Vocabulary:
    """Each output is its value, and then perhaps its sd. `arguments` are a black box's."""
    _check_columns(equations, table)
    system, states = equations.system, equations.states
    observed = [expression for output in outputs.values() for expression in output]
    limits = chain(*(censoring or {}).values())
    used = names_in([*observed, *system.expressions(), *limits, *arguments], system)
    carried = {name: r.value for name, r in equations.requests.items() if isinstance(r, Previous)}
    while more := names_in([carried[name] for name in used & set(carried)], system) - used:
        used |= more
    covariates = [name for name in (*equations.undefined, *equations.requests) if name in used]
    label = {symbol.name: name for symbol, name in zip(system.states, states, strict=True)}
    dosing = system.dosing.items()
    lagged = [entry for _, entry in dosing if entry.lag is not ZERO]
    lagging = names_in((entry.lag for entry in lagged), system)
    lagged_fraction = names_in((entry.bioavailability for entry in lagged), system)
    driving = names_in([*system.rates.values(), *system.initial.values()], system)
    timing = names_in((e for _, d in dosing for e in (d.lag, d.rate, d.duration)), system)
    fraction = names_in((entry.bioavailability for _, entry in dosing), system)
    return Vocabulary(
        states=states,
        outputs=list(outputs),
        covariates=covariates,
        needs_time=bool(states) or TIME.name in used,
        with_rate=[label[state.name] for state, entry in dosing if entry.rate is not ZERO],
        with_duration=[label[state.name] for state, entry in dosing if entry.duration is not ZERO],
        black_box=black_box,
        with_start=[label[state.name] for state in system.initial],
        measures={
            name: sorted(label[x] for x in names_in(output[:1], system) & set(label))
            for name, output in outputs.items()
        },
        unseen=sorted(label[x] for x in set(label) - _upstream(observed, equations)),
        driving=[name for name in covariates if name in driving],
        timing=[name for name in covariates if name in timing],
        fraction=[name for name in covariates if name in fraction],
        lagging=[name for name in covariates if name in lagging],
        lagged_fraction=[name for name in covariates if name in lagged_fraction],
        unfilled=[
            label[state.name]
            for state, entry in dosing
            if system.definitions.get(entry.bioavailability, entry.bioavailability) is ZERO
        ],
        requests=equations.requests,
        system=system,
        censoring=censoring or {},
        expressions=list(outputs.values()),
    )


def _upstream(expressions: Sequence[Expr], equations: Equations) -> set[str]:
    """All that can affect them, also by way of a state's rate or doses, or of an event."""
    system = equations.system
    found: set[str] = set()
    while new := names_in(expressions, system) - found:
        found |= new
        states = [state for state in map(Symbol, new) if state in system.rates]
        expressions = [e for x in states for e in (system.rates[x], *system.dosing.get(x, ()))]
        for event in system.events:
            expressions += [
                e for x in states if x in event.changes for e in (event.trigger, event.changes[x])
            ]
        for request in map(equations.requests.get, new):
            if isinstance(request, OfDoses):
                expressions += [system.states[index] for index in request.states]
    return found


def _check_columns(equations: Equations, table: Table) -> None:
    for name, token in equations.undefined.items():
        if name not in table:
            hint = suggest(name, [*without_inner(equations.names), *table.names])
            raise token.error(
                f"{token} is not a parameter, constant, variable or data column. {hint}"
            )
    for name, token in equations.changed_columns.items():
        if column_key(name) in ("DV", "CMT", *DOSE_COLUMNS):
            raise token.error(
                f"assigning to {token} would change no dose or observation. Use another name. "
                "f(...) scales doses, and `error` under `observe` takes logarithms."
            )


def note_hidden_columns(
    spec: ProblemSpec, equations: Equations, table: Table, document: Document
) -> None:
    """A name in the problem file wins over a column of that name."""
    kinds = {"constants": list(spec.constants), "parameters": list(spec.parameters)}
    for name in equations.own_names:
        if name not in table or name in (*equations.changed_columns, *equations.states):
            continue
        section = next((key for key in kinds if name in kinds[key]), "equations")
        column = table.columns[column_key(name)][0].name
        # A parameter v beside a column V is more likely chance than a mistake.
        loosely = section == "constants" and column_key(name) not in STANDARD_COLUMNS
        # A table of results often has a column for what the equations compute.
        inputs = names_in([equations.expression(name, "")], equations.system)
        computed = section == "equations" and inputs - set(spec.constants)
        if (loosely or column.startswith(name)) and not computed:
            warn(
                f"{document.place(section, name)}: {name} has the value given under `{section}`, "
                f"not that of the data's column {column}. Remove it there to use the column, or "
                "rename it to keep both."
            )
