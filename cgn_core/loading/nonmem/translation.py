"""A control stream as a draft: $PK, $DES and $ERROR, or $PRED, become one list of equations."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from cgn_core.data.reading import listed
from cgn_core.loading.importing import flow, tree
from cgn_core.loading.importing.draft import Draft, Output, Wishes, residual_errors
from cgn_core.loading.importing.first_rows import FirstRows
from cgn_core.loading.importing.notation import text_of
from cgn_core.loading.importing.residuals import Errors, linearised
from cgn_core.loading.importing.tree import (
    Assign,
    Call,
    If,
    Node,
    RefusalError,
    Statement,
    Unsupported,
    call,
    heading,
    unique,
)
from cgn_core.loading.nonmem.censoring import as_censored
from cgn_core.loading.nonmem.code import EXITED, our_function, read_code
from cgn_core.loading.nonmem.dataset import Dataset
from cgn_core.loading.nonmem.estimates import read_blocks, read_thetas
from cgn_core.loading.nonmem.kinetics import Kinetics
from cgn_core.loading.nonmem.methods import read_likelihood
from cgn_core.loading.nonmem.records import TASKS, Stream
from cgn_core.loading.nonmem.symbols import Subscripts, name_by_comments, read_abbreviations

# Assigning to one of these makes NONMEM do something, though no code reads it.
_SWITCHES = (
    *("YLO", "YUP", "CTLO", "CTUP", "TSCALE", "XSCALE", "I_SS", "MTDIFF", "A_UFLG", "RPTO"),
    *("RPTON", "PRDFL", "SKIP_", "ISSMOD"),
)
_OF_ROWS = ("NEWIND", "EVID", "MDV", "ROW_TIME")
_OURS = ("t", "time", "Time", "TIME", "pi", "NaN", "Inf", EXITED, "F", "Y", *_OF_ROWS)
_WHILE_ESTIMATING = {"ICALL": 2.0, "COMACT": 0.0, "NPDE_MODE": 0.0}
_SAMPLE_TIME = "<TIME at a sample>"


def from_nonmem(text: str, file: Path, wishes: Wishes) -> Draft:
    if set(wishes.observe) - {"Y"}:
        raise RefusalError(0, "a control stream says what is observed, so leave out --observe.")
    return _Translation(Stream(text)).draft(file, wishes)


class _Translation:
    def __init__(self, stream: Stream) -> None:
        self.stream, self.notes = stream, list[str]()
        self.only_samples = False  # whether $ERROR passes over the other rows
        self.only_once = 0  # the line which says that $PK sees only a subject's first row
        self.likelihood, self.method_note = read_likelihood(stream)
        self.dataset = Dataset(stream, with_doses=not stream.all("PRED"))
        self.code = {
            name: [statement for record in stream.all(name) for statement in read_code(record)]
            for name in ("PK", "DES", "ERROR", "PRED")
        }
        self.taken = {*_OURS, *self.dataset.columns, *self.dataset.columns.values()}
        self.taken |= {name for code in self.code.values() for name in tree.assigned(code)}
        self.kinetics = None if stream.all("PRED") else Kinetics(stream, self.taken)
        self.states = self.kinetics.states if self.kinetics else []
        self.start_values = [unique(f"{state}_0", self.taken) for state in self.states]
        self.rates = [unique(f"DADT{n + 1}", self.taken) for n in range(len(self.states))]
        subscripts = self._read_estimates()
        abbreviations = read_abbreviations(stream)
        protect = any(option.means("PROTECT") for option in stream.options("ABBREVIATED"))
        for name, code in self.code.items():
            code = tree.translated(code, lambda node: abbreviations.get(node, node))
            code = tree.translated(code, lambda node: our_function(subscripts(node), protect))
            self.code[name] = self._in_our_names(name, code)

    def _read_estimates(self) -> Subscripts:
        stream = self.stream
        self.thetas = read_thetas(stream.all("THETA"))
        if not self.thetas and stream.all("MSFI"):
            cause = "$MSFI is not supported. Give the initial values in $THETA, $OMEGA and $SIGMA."
            raise RefusalError(stream.all("MSFI")[0].line, cause)
        labels = {"THETA": {t.alias: n for n, t in enumerate(self.thetas, 1) if t.alias}}
        self.blocks, labels["ETA"] = read_blocks(stream.all("OMEGA"), "ETA")
        residual, labels["EPS"] = read_blocks(stream.all("SIGMA"), "EPS")
        for block in (*self.blocks, *residual):
            block.names = [unique(name, self.taken) for name in block.names]
        etas = [name for block in self.blocks for name in block.names]
        if not residual and self.blocks and "ID" not in self.dataset.columns.values():
            residual, self.blocks = self.blocks, []
            self.notes.append("The data are of one subject, so $OMEGA is the residual variance.")
        if not residual:
            raise RefusalError(0, "there is no $SIGMA, and so no residual error.")
        self.errors, self.sigmas = residual_errors(residual, self.taken)
        name_by_comments(self.thetas, self.taken)
        arrays: dict[str, Sequence[Node]] = {
            "THETA": [theta.name for theta in self.thetas],
            "ETA": etas,
            "SIGMA": [self.errors.covariances.get((e, e), 0.0) for e in self.errors.names],
            "OMEGA": [],
            **dict.fromkeys(("EPS", "ERR"), self.errors.names),
            "A": self.states,
            "DADT": self.rates,
            **dict.fromkeys(("A_0", "A_INITIAL"), self.start_values),
        }
        return Subscripts(arrays, labels | {"ERR": labels["EPS"]})

    def _in_our_names(self, block: str, code: list[Statement]) -> list[Statement]:
        names: dict[str, Node] = {**self.dataset.columns, **_WHILE_ESTIMATING}
        clock = "ROW_TIME" if block in ("PK", "DES") else _SAMPLE_TIME
        names |= {label: clock for label, name in names.items() if name == "TIME"}
        if block == "DES":
            names["T"] = "t"
        if block == "PK":
            cause = "an amount in $PK, which is that of the row before, is not supported"
            names |= dict.fromkeys(self.states, Unsupported(cause))
        code = tree.translated(tree.renamed(code, names), _model_times)
        return tree.expanded(flow.decided(code), lambda statement: self._checked(block, statement))

    def _checked(self, block: str, statement: Statement) -> Sequence[Statement]:
        match statement:
            case If(Call("==", ("A_0FLG", 1.0)), then, []) if {*tree.assigned(then)} <= {
                *self.start_values
            }:
                return then
            case Assign("CALLFL", value, line):
                if value == 0.0 and block == "ERROR":
                    self.only_samples = True
                elif value == 1.0 and block == "PK":
                    self.only_once = line
                elif not tree.is_call(value, "neg") and value not in (-1.0, -2.0):
                    return [
                        tree.refused(f"CALLFL={text_of(value)} in ${block} is not supported", line)
                    ]
                return []
            case Assign(target, _, line) if target in _SWITCHES or isinstance(target, Call):
                return [tree.refused(f"assigning to {text_of(target)} is not supported", line)]
            case Assign(target, _, line) if target in ("ROW_TIME", _SAMPLE_TIME, *self.states):
                return [tree.refused("assigning to TIME or to an amount is not supported", line)]
        return [statement]

    def _system(self, kinetics: Kinetics) -> Iterator[Statement]:
        defined = [*tree.assigned(self.code["PK"]), *self.dataset.columns]
        yield heading("$PK")
        yield from self._on_first_rows(self.code["PK"]) if self.only_once else self.code["PK"]
        yield from kinetics.dosing(defined)
        for state, start in zip(self.states, self.start_values, strict=True):
            if start in defined:
                yield Assign(call(state, 0.0), start)
        numbers = listed((f"{n} {state}" for n, state in enumerate(self.states, 1)), 99)
        yield heading(f"ADVAN{kinetics.advan}. The compartments are {numbers}")
        if kinetics.has_equations:
            yield from self.code["DES"]
            given = tree.assigned(self.code["DES"])
            for state, rate in zip(self.states, self.rates, strict=True):
                yield Assign(call("d/dt", state), rate if rate in given else 0.0)
        else:
            yield from kinetics.equations(defined)
        yield heading("$ERROR")
        line = self.stream.all("ERROR")[0].line if self.stream.all("ERROR") else 0
        yield from kinetics.prediction(defined, "CMT" in self.dataset.columns.values(), line)

    def _on_first_rows(self, code: list[Statement]) -> Iterator[Statement]:
        columns = {*self.dataset.columns.values(), *_OF_ROWS}
        if (gaps := flow.Gaps(code, columns, ())).early or gaps.partial:
            cause = "CALLFL=1 is not supported with a variable that may be left unassigned."
            raise RefusalError(self.only_once, cause)
        first_rows = FirstRows(columns, self.taken)
        _, held = first_rows.held(code)
        yield from [*first_rows.keeping(self.only_once, "CALLFL=1"), *held]

    def _observation(self) -> tuple[list[Statement], Output, Errors]:
        """The code that gives Y, without its censoring."""
        code, errors = self.code["ERROR" if self.kinetics else "PRED"], self.errors
        output = Output("Y", unique("Y_SD", self.taken))
        if any(s.target == "F_FLAG" and s.value != 0.0 for s in tree.assignments(code)):
            output.censored, output.limit = "F_FLAG", unique("Y_LIMIT", self.taken)
            unit = unique("EPS0", self.taken)
            code = as_censored(code, errors.names, unit, output.limit)
            errors = Errors([*errors.names, unit], {**errors.covariances, (unit, unit): 1.0})
            self.notes.append(
                "Rows with F_FLAG 1 are censored below their limit (the M3 method). Their chance "
                "is exact, without any small number that the code adds to it."
            )
        if "Y" not in flow.depending([*self.code["PK"], *code], errors.names):
            raise RefusalError(tree.assigned(code).get("Y", 0), "no EPS acts on Y.")
        return code, output, errors

    def draft(self, file: Path, wishes: Wishes) -> Draft:
        code, output, errors = self._observation()
        whole = [*(self._system(self.kinetics) if self.kinetics else ()), *code]
        flags = [name for name in (output.censored, output.limit) if name]
        results = ["Y", str(output.sd), *flags]
        whole = self._with_exits(whole)
        statements = flow.needed(whole, results)
        random = flow.depending(statements, [*self._effects(), *errors.names, *self.states])
        statements = linearised(statements, errors, {"Y": str(output.sd)}, self.taken)
        statements = flow.inlined(
            flow.needed(statements, results), [*self.rates, *self.start_values]
        )
        random |= {*tree.assigned(statements)} - {*tree.assigned(whole)}
        statements = self._without_gaps(flow.in_order(statements, self.states), results, random)
        if self.kinetics:
            self.kinetics.check_turned_off(statements)
        data = self.dataset.options(tree.used(statements))
        if self.kinetics:
            data["covariates"] = "next"
            if self.kinetics.default_dose:
                data["dose_into"] = self.states[self.kinetics.default_dose]
        self._note([name for name in tree.assigned(whole) if name not in tree.assigned(statements)])
        title = "".join(record.code.split("\n")[0] for record in self.stream.all("PROBLEM"))
        return Draft(
            "NONMEM",
            " ".join(title.split()),
            [*self.thetas, *self.sigmas],
            self.blocks,
            self.likelihood,
            statements,
            [output],
            wishes.data or self.dataset.file(file),
            data,
            notes=self.notes,
        )

    def _with_exits(self, whole: list[Statement]) -> list[Statement]:
        """EXIT tells NONMEM that the model has no value here, as NaN tells us."""
        if line := tree.assigned(self.code["DES"]).get(EXITED):
            raise RefusalError(line, "EXIT in $DES is not supported.")
        if not (line := tree.assigned(whole).get(EXITED)):
            return whole
        self.notes.append("An evaluation fails if the code reaches EXIT on an observation's row.")
        failing = If(call("==", EXITED, 1.0), [Assign("Y", "NaN", line)], [], line)
        return [Assign(EXITED, 0.0, line), *whole, failing]

    def _effects(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    def _without_gaps(
        self, statements: list[Statement], results: Sequence[str], random: set[str]
    ) -> list[Statement]:
        """An unassigned variable keeps its value from the row before, or is 0 if it is random."""
        given = {value.name for value in (*self.thetas, *self.sigmas)}
        given |= {*self._effects(), *self.states, *self.dataset.columns.values()}
        given |= {*_OF_ROWS, _SAMPLE_TIME, "t", "NaN"}
        variables = tree.assigned(statements)
        for name, line in tree.used(statements).items():
            if name not in given and name not in variables:
                cause = f"{name} is neither assigned nor in $INPUT, or is not supported."
                raise RefusalError(line, cause)
        gaps = flow.Gaps(statements, given, results)
        by_row = {*_OF_ROWS, "AMT", _SAMPLE_TIME}
        carried = [*gaps.early] + [
            name for name in gaps.partial if name not in random or gaps.conditional[name] & by_row
        ]
        defaults: dict[str, Node] = dict.fromkeys(gaps.conditional, 0.0)
        statements = flow.with_defaults(
            statements, defaults | {n: call("previous", n) for n in carried}
        )
        if carried:
            self.notes.append(
                f"{listed(dict.fromkeys(carried))} may keep a value from row to row, and "
                "start at 0 for each subject."
            )
        passed = tree.assigned(self.code["ERROR"]) if self.only_samples else {}
        if kept := [Assign(name, call("previous", name)) for name in carried if name in passed]:
            statements.append(If(call("!=", "EVID", 0.0), kept, []))
        # Only a row's own time can be carried to the next.
        return tree.renamed(statements, {_SAMPLE_TIME: "ROW_TIME" if carried else "t"})

    def _note(self, unneeded: Sequence[str]) -> None:
        notes = self.notes
        notes.append(
            "The initial values are the control stream's. As in NONMEM, Y is taken with every EPS "
            "at 0, and its sd from the first order in EPS."
        )
        if self.kinetics:
            notes.append("Between two rows a covariate has the later row's value, as in NONMEM.")
        if self.method_note and self.blocks:
            notes.append(self.method_note)
        if unneeded := [n for n in unneeded if n not in (*self.rates, *self.start_values)]:
            notes.append(f"Left out, as Y does not depend on them: {listed(unneeded, 99)}.")
        if tasks := dict.fromkeys(f"${record.name}" for record in self.stream.all(*TASKS)):
            notes.append(f"Not run, as they are no part of the model: {', '.join(tasks)}.")
        if self.stream.next_problem:
            notes.append(
                f"Only the first $PROBLEM is imported, up to line {self.stream.next_problem}."
            )


def _model_times(node: Node) -> Node:
    match node:
        case Call("MTIME" | "COM" as name, (float(number),)):
            return f"{name}_{number:g}"
        case Call("MPAST", (float(number),)):
            return call(">", "t", f"MTIME_{number:g}")
    return node
