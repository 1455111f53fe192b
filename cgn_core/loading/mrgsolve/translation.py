"""An mrgsolve model as a draft. The file says neither what is estimated nor what is measured."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from cgn_core.data.columns import Table
from cgn_core.data.reading import listed
from cgn_core.loading.importing import flow, tree
from cgn_core.loading.importing.compartments import SHAPES
from cgn_core.loading.importing.draft import Block, Draft, Value, Wishes, residual_errors
from cgn_core.loading.importing.first_rows import IS_FIRST, FirstRows
from cgn_core.loading.importing.given import data_columns, observed
from cgn_core.loading.importing.notation import text_of
from cgn_core.loading.importing.residuals import linearised
from cgn_core.loading.importing.tree import (
    Assign,
    Call,
    If,
    Node,
    Plain,
    RefusalError,
    Statement,
    Unsupported,
    call,
    heading,
    unique,
)
from cgn_core.loading.mrgsolve import blocks, memory
from cgn_core.loading.mrgsolve.blocks import Section
from cgn_core.loading.mrgsolve.closed_forms import closed_form, closed_form_rates
from cgn_core.loading.mrgsolve.code import Scope, read_code, read_expression
from cgn_core.loading.mrgsolve.functions import RETURNED, without_jumps
from cgn_core.loading.mrgsolve.outputs import output_of

_ORDER = ("GLOBAL", "PREAMBLE", "MAIN", "ODE", "TABLE", "PRED")
_DOSING = {"ALAG": "alag", "F": "f", "R": "rate", "D": "dur"}
_OF_ROWS = {"TIME": "ROW_TIME", "self.time": "ROW_TIME", "SOLVERTIME": "t"}
_OF_ROWS |= {f"self.{name.lower()}": name for name in ("NEWIND", "EVID", "ID", "AMT", "CMT")}
_ROW_INPUTS = [name for name in dict.fromkeys(_OF_ROWS.values()) if name not in ("t", "ID")]
_OF_DOSES = {"ROW_TIME": "TIME", "EVID": "EVID", "AMT": "AMT", "CMT": "CMT"}
_BUILT_IN = ("t", "M_PI", "M_E", "M_LN2", "M_LN10", "M_SQRT2", *_OF_ROWS.values())


def from_mrgsolve(text: str, file: Path, wishes: Wishes) -> Draft:
    return _Translation(blocks.read_sections(text), wishes.estimate).draft(wishes)


class _Translation:
    def __init__(self, sections: Sequence[Section], estimate: Sequence[str]) -> None:
        self.sections, self.scope, self.notes = sections, Scope(), list[str]()
        self.captures = [entry for part in self._all("CAPTURE") for entry in blocks.captures(part)]
        self.values = list(self._values())
        self.starts = dict(self._compartments())
        self.states = list(self.starts)
        self.code = {
            name: [
                s for part in self._all(name) for s in read_code(part.text, part.line, self.scope)
            ]
            for name in _ORDER
        }
        computed = tree.assigned(self.code["MAIN"])
        self.estimated_starts = {f"{state}_0" for state in self.states} & {*estimate} - {*computed}
        self.values += [
            Value(name, start, 0, 0.0 if start > 0 else -math.inf)
            for state, start in self.starts.items()
            if (name := f"{state}_0") in self.estimated_starts
        ]
        self.taken = {
            *self.states,
            *(value.name for value in self.values),
            *self.scope.macros.defined,
        }
        self.taken |= {name for code in self.code.values() for name in tree.assigned(code)}
        own = sorted({"t", "time", "Time"} & self.taken - {*self.states})
        self.not_the_time = {name: unique(name, self.taken) for name in own}
        for value in (value for value in self.values if value.name in own):
            value.alias, value.name = value.name, self.not_the_time[value.name]
        self.blocks, residual = self._matrices("OMEGA", "ETA"), self._matrices("SIGMA", "EPS")
        self.effects = [name for block in self.blocks for name in block.names]
        self.errors, self.sigmas = residual_errors(residual, self.taken)
        plugins = " ".join(section.text for section in self._all("PLUGIN"))
        self.like_nonmem = bool(re.search("nm-(vars|like)", plugins))

    def _all(self, *names: str) -> list[Section]:
        return [section for section in self.sections if section.name in names]

    def _values(self) -> Iterator[Value]:
        thetas = [entry for part in self._all("THETA") for entry in blocks.numbered_values(part)]
        values = [
            v for part in self._all("PARAM", "INPUT", "FIXED") for v in blocks.named_values(part)
        ]
        values += [
            Value(f"THETA{n}", x, at, label=text) for n, (x, at, text) in enumerate(thetas, 1)
        ]
        for value in values:
            value.fixed, value.lower = True, 0.0 if value.start > 0 else value.lower
            yield value

    def _compartments(self) -> Iterator[tuple[str, float]]:
        for section in self._all("CMT", "INIT", "PKMODEL"):
            if section.name == "INIT":
                yield from ((value.name, value.start) for value in blocks.named_values(section))
            elif section.name == "CMT":
                yield from ((name, 0.0) for name in blocks.listed_names(section))
            else:
                advan, _, names = closed_form(section)
                if not names and not self._all("CMT", "INIT"):
                    names = [f"A{n + 1}" for n in range(sum(SHAPES[advan]) + 1)]
                yield from ((name, 0.0) for name in names)

    def _matrices(self, name: str, prefix: str) -> list[Block]:
        found, count = [b for section in self._all(name) for b in blocks.read_matrix(section)], 0
        for block in found:
            for index, label in enumerate(block.names):
                count += 1
                block.names[index] = label or unique(f"{prefix}{count}", self.taken)
        return found

    @cached_property
    def _arrays(self) -> dict[str, Sequence[str]]:
        return {
            "ETA": self.effects,
            **dict.fromkeys(("EPS", "ERR"), self.errors.names),
            "A": self.states,
            "A_0": [f"{state}_0" for state in self.states],
            "DADT": [f"dxdt_{state}" for state in self.states],
            **{f"_{prefix}": [f"{prefix}_{state}" for state in self.states] for prefix in _DOSING},
        }

    def _subscripted(self, node: Node) -> Node:
        arrays = self._arrays
        match node:
            case Call("THETA", (float(number),)):
                return f"THETA{number:g}"
            case Call(name, (float(number),)) if name in arrays:
                if number in range(1, len(arrays[name]) + 1):
                    return arrays[name][int(number) - 1]
                return Unsupported(f"{name}({number:g}) is not defined")
        return node

    def _in_our_names(self, block: str, code: Sequence[Statement]) -> list[Statement]:
        names: dict[str, Node] = {**_OF_ROWS}
        if self.like_nonmem:
            for number, state in enumerate(self.states, 1):
                names |= {f"{prefix}{number}": f"{prefix}_{state}" for prefix in _DOSING}
            names |= {"T": "t"} if "T" not in self.taken else {}
        if block in ("PREAMBLE", "MAIN"):
            cause = f"an amount in ${block}, which is that of the row before, is not supported"
            names |= dict.fromkeys(self.states, Unsupported(cause))
        names |= self.not_the_time
        if block != "MAIN" and (line := tree.assigned(code).get(RETURNED)):
            raise RefusalError(line, f"'return' in ${block} is not supported.")
        code = tree.expanded(
            without_jumps(code), lambda s: [s] * (getattr(s, "target", "") != RETURNED)
        )
        statements = tree.renamed(tree.translated(code, self._subscripted), names)
        for statement in tree.assignments(statements):
            if isinstance(statement.target, Call) or statement.target in (
                *self.states,
                "SS_ADVANCE",
            ):
                cause = f"assigning to {text_of(statement.target)} is not supported."
                raise RefusalError(statement.line, cause)
            if str(statement.target).startswith("self."):
                raise RefusalError(statement.line, f"{statement.target} is not supported.")
        return statements

    def _statements(self, wanted: Sequence[str], columns: Sequence[str]) -> Iterator[Statement]:
        code = {name: self._in_our_names(name, part) for name, part in self.code.items()}
        table = [*code["TABLE"], *code["PRED"], *self._definitions(wanted)]
        changing = tree.assigned([*code["MAIN"], *code["ODE"], *table])
        opening: list[Statement] = []
        for statement in (*code["GLOBAL"], *code["PREAMBLE"]):
            if not any(name in changing for name in tree.assigned([statement])):
                opening.append(statement)
            elif not isinstance(statement, Assign) or statement.value != 0.0:
                opening.append(If(IS_FIRST, [statement], [], statement.line))
        inputs = [*columns, *_ROW_INPUTS]
        first_rows, later = FirstRows(inputs, self.taken), [*code["ODE"], *table]
        main = memory.with_lasting_values(code["MAIN"], [*opening, *later], first_rows)
        starts = self._starts([*opening, *main, *later], [*opening, *later])
        main = memory.with_starts(main, starts, inputs)
        # Outside $MAIN, GUT_0 is the amount that the subject started with.
        initial = [
            n for n in tree.used(later) if n in starts and n.removesuffix("_0") in self.starts
        ]
        needs, held = first_rows.held([Plain(name) for name in initial], main)
        firsts = dict(zip(initial, tree.used(held), strict=True))
        yield from [
            *first_rows.keeping(),
            *opening,
            *[heading("$MAIN")] * bool(main),
            *main,
            *needs,
        ]
        for state, start in self.starts.items():
            for prefix, function in _DOSING.items():
                if f"{prefix}_{state}" in changing:
                    yield Assign(call(function, state), f"{prefix}_{state}")
            if (name := f"{state}_0") in changing or name in self.estimated_starts:
                yield Assign(call(state, 0.0), name)
            elif start:
                yield Assign(call(state, 0.0), start)
        yield from self._rates(tree.renamed(code["ODE"], firsts))
        yield from [heading("$TABLE")] * bool(code["TABLE"]) + tree.renamed(table, firsts)

    def _starts(
        self, code: Sequence[Statement], outside_main: Sequence[Statement]
    ) -> dict[str, float]:
        """Of the names that mrgsolve gives each compartment, those that the code touches."""
        starts = {f"{p}_{state}": float(p == "F") for state in self.states for p in _DOSING}
        starts |= {f"{state}_0": start for state, start in self.starts.items()}
        for name, line in tree.assigned(outside_main).items():
            if name in starts:
                raise RefusalError(line, f"assigning to {name} outside $MAIN is not supported.")
        touched = {*tree.assigned(code), *tree.used(code)} - {value.name for value in self.values}
        return {name: start for name, start in starts.items() if name in touched}

    def _definitions(self, wanted: Sequence[str]) -> Iterator[Statement]:
        """Of the wanted names that only a macro or $CAPTURE defines."""
        texts = {name: (name, macro.line) for name, macro in self.scope.macros.defined.items()}
        texts |= {new: (old, line) for new, old, line in self.captures if new != old}
        for name in (name for name in wanted if name in texts):
            text, line = texts[name]
            value = read_expression(text, line, self.scope)
            yield from self._in_our_names("TABLE", [Assign(name, value, line)])

    def _rates(self, code: Sequence[Statement]) -> Iterator[Statement]:
        states = self.states
        if states:
            numbers = listed((f"{n} {state}" for n, state in enumerate(states, 1)), 99)
            yield heading(f"The compartments are {numbers}")
        for section in self._all("PKMODEL"):
            if code:
                raise RefusalError(section.line, "$PKMODEL cannot stand beside $ODE.")
            yield from closed_form_rates(section, states)
            return
        yield from code
        given = tree.assigned(code)
        for state in states:
            rate = f"dxdt_{state}"
            yield Assign(call("d/dt", state), rate if rate in given else 0.0)

    def draft(self, wishes: Wishes) -> Draft:
        table = data_columns(wishes, wishes.observe)
        columns = [value.name for value in self.values if value.name in table.names]
        for value in self.values:
            if value.alias and value.alias in table.names:
                raise RefusalError(value.line, f"a covariate cannot be named {value.alias}.")
        if both := set(columns) & set(wishes.estimate):
            raise RefusalError(0, f"--estimate {both.pop()}: the data have a column of this name.")
        captured = list(
            dict.fromkeys([*self.scope.captured, *(new for new, _, _ in self.captures)])
        )
        whole = list(self._statements(list(dict.fromkeys([*captured, *wishes.observe])), columns))
        noisy = flow.depending(whole, self.errors.names)
        stated = [name for name in captured if name in noisy]
        names = observed(wishes, stated if len(stated) == 1 else [], whole)
        statements = flow.needed(whole, names)
        outputs = [output_of(name, statements, self.errors) for name in names]
        sds = {name: f"{name}_SD" for name, output in zip(names, outputs, strict=True) if output.sd}
        statements = linearised(statements, self.errors, sds, self.taken)
        results = [*names, *sds.values()]
        helpers = {f"dxdt_{state}" for state in self.states} - {*names}
        statements = flow.inlined(flow.needed(statements, results), helpers)
        statements = self._without_gaps(flow.in_order(statements, self.states), results, columns)
        self._check_rows(statements, table)
        read, kept = tree.used(statements), tree.assigned(statements)
        values = [value for value in self.values if value.name not in columns]
        # NA stands where the data are to give the value.
        values = [value for value in values if value.name in read or math.isfinite(value.start)]
        values += [sigma for sigma in self.sigmas if sigma.name in read]
        draft = Draft(
            "mrgsolve", "", values, self.blocks, "focei", statements, outputs, wishes.data
        )
        draft.data = {"dialect": "mrgsolve", "covariates": "next"}
        draft.ode = blocks.integrator_options(self._all("SET"))
        if "DUR" in table:  # to mrgsolve it is a column like any other
            name = unique("DUR_COLUMN", self.taken)
            draft.data["columns"] = {name: "DUR"}
            written = table.column("DUR").name
            draft.statements = tree.renamed(
                statements, {written: name} if written in columns else {}
            )
        draft.notes = [
            "Between two rows a covariate has the later row's value, which is mrgsolve's default.",
            "A positive value stays positive.",
            *[f"The data's columns give the values of {listed(columns, 99)}."] * bool(columns),
            *self.notes,
        ]
        if left := [
            name for name in tree.assigned(whole) if name not in kept and name not in helpers
        ]:
            draft.notes.append(
                f"Left out, as nothing observed depends on them: {listed(left, 99)}."
            )
        if idle := [f"${section.name}" for section in self._all("SET", "ENV")]:
            but = ", but for what `ode` says" * bool(draft.ode)
            draft.notes.append(
                f"Not read, as they are no part of the model: {', '.join(idle)}{but}."
            )
        return draft

    def _check_rows(self, statements: Sequence[Statement], table: Table) -> None:
        """mrgsolve runs its code at each additional dose too, as if that had a row."""
        nodes = [node for s in tree.flattened(statements) for node in tree.nodes_in(s)]
        carried = [name for n in nodes if tree.is_call(n, "previous") for name in tree.names(n)]
        lasting = tree.used(flow.needed(statements, carried))
        for name, spelling in _OF_DOSES.items():
            if name in lasting and table.lenient_numbers("ADDL").any():
                cause = f"{spelling} is not supported with ADDL. Give each dose a row of its own."
                raise RefusalError(lasting[name], cause)
        if "ROW_TIME" in tree.used(flow.needed(statements, ())):
            self.notes.append(
                "As in mrgsolve, TIME is that of the next row and stands still until then, so the "
                "rows' times affect the predictions. SOLVERTIME would advance."
            )

    def _without_gaps(
        self, statements: list[Statement], results: Sequence[str], columns: Sequence[str]
    ) -> list[Statement]:
        given = {*(value.name for value in (*self.values, *self.sigmas)), *self.effects}
        given |= {*self.states, *_BUILT_IN}
        variables = tree.assigned(statements)
        for name, line in tree.used(statements).items():
            if name not in given and name not in variables:
                raise RefusalError(line, f"{name} is never assigned, or is not supported.")
        outside = [s for name in ("MAIN", "TABLE") for s in self.code[name]]
        sortable = {*tree.assigned(self.code["ODE"])} - {
            *tree.used(self.code["MAIN"]),
            *tree.assigned(outside),
        }
        inputs = [*columns, *self.states, "t", *_ROW_INPUTS]
        statements, moved = memory.without_gaps(statements, results, given, inputs, sortable)
        if moved:
            self.notes.append(
                f"$ODE reads {listed(moved, 99)} above their lines. They have their current values "
                "here, and in mrgsolve those of its solver's last call."
            )
        return statements
