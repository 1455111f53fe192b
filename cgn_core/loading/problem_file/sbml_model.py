"""`sbml:`, an SBML model that stands where the equations do."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from sympy import Expr, Symbol

from cgn_core import limits
from cgn_core.data.columns import Table
from cgn_core.data.names import STANDARD_COLUMNS
from cgn_core.errors import InputError
from cgn_core.files.documents import Document
from cgn_core.files.notes import warn
from cgn_core.files.text import read_text
from cgn_core.models.equations import Equations
from cgn_core.models.expressions import CycleError, leaves
from cgn_core.models.sbml import AMOUNT, NO_VALUE, Override, SbmlReader, parse_sbml
from cgn_core.models.syntax import Token
from cgn_core.models.system import Dosing
from cgn_core.models.triggers import check_events

_START = "_0"  # after the id of something that changes, it names its start value


class SbmlEquations(Equations):
    """The problem file's names and the data's columns give values to the model's ids.

    Equations beside the model may use its ids, add variables and states, and time its doses.
    `dosed` says whether the data, a scenario or a candidate gives any.
    """

    def __init__(
        self,
        file: Path,
        text: str,
        declared: Collection[str],
        document: Document,
        table: Table,
        formulas: Mapping[str, tuple[str, str]],
        dosed: bool,
    ) -> None:
        sbml = parse_sbml(read_text(file, limits.MODEL_FILE_BYTES), str(file))
        self._file = file
        self._columns: list[str] = []
        self.ids, changing, computed = SbmlReader(sbml, {}, str(file)).kinds()
        self._changing = changing
        self._built_in = {name: v for name, v in self._built_in.items() if name not in self.ids}
        super().__init__(
            text,
            declared,
            document.name,
            document.line("equations"),
            lambda name: name in table or name in self.ids,
            formulas,
        )
        own = self.own_names
        settable = {name: name for name in self.ids if name not in (*changing, *computed)}
        settable |= {name + _START: name for name in changing if name + _START not in self.ids}
        for name in own:
            if name in self.changed_columns and name in self.ids:
                raise self.changed_columns[name].error(f"{name} cannot be set from its own value.")
            if name in self.ids and (name not in settable or name in self.states):
                hint = f" Its start value is named {name}{_START}." * (name in changing)
                raise InputError(f"{document.name}: {file.name} itself computes {name}.{hint}")
        self._columns = [
            name
            for name in table.names
            if name in settable and name not in own and name.upper() not in STANDARD_COLUMNS
        ]
        for name in self._columns:
            warn(f"{file}: {settable[name]} takes its value from the data's column {name}.")
        given = [name for name in (*own, *self._columns) if name in settable]
        overrides = {settable[name]: Override(Symbol(name)) for name in given}
        # A dose is an amount, and it is the amounts that stay when a column resizes a compartment.
        sizes = {compartment.getId() for compartment in sbml.getModel().getListOfCompartments()}
        resized = any(name in sizes and name not in declared for name in given)
        model = SbmlReader(sbml, overrides, str(file), as_amounts=dosed or resized).system()
        stored = {Symbol(state.name.removesuffix(AMOUNT)): state for state in model.states}
        self.system.definitions.update(model.definitions)
        self.system = replace(
            self.system,
            rates=model.rates | self.system.rates,
            initial=model.initial | self.system.initial,
            dosing={stored.get(x, x): entry for x, entry in self.system.dosing.items()},
            events=model.events,
            stepwise=model.stepwise,
        )
        self.states = [state.name.removesuffix(AMOUNT) for state in self.system.states]
        if model.states and any(name.startswith("<") for name in self.requests):
            raise InputError(f"{document.name}: tad() and its like cannot be used with `sbml`.")
        self._check_values(self.system.expressions())
        check_events(self.system, str(file))

    def _check_targets(self) -> None:
        """The model's own states take `alag(x)` and its like, although they have no line here."""
        own = self.states
        timed = [name for kind, name in self._assigned if kind in Dosing._fields]
        self.states = [*own, *(name for name in timed if name in self._changing)]
        super()._check_targets()
        self.states = own

    @property
    def names(self) -> list[str]:
        return [*self.own_names, *self.ids]

    @property
    def undefined(self) -> dict[str, Token]:
        columns = {name: Token("name", name, str(self._file)) for name in self._columns}
        return super().undefined | columns

    def expression(self, text: str, place: str) -> Expr:
        expression = super().expression(text, place)
        self._check_values([expression])
        return expression

    def describe(self, name: str) -> str:
        return super().describe(name).removesuffix(AMOUNT)

    def _check_values(self, expressions: list[Expr]) -> None:
        try:
            names = sorted(symbol.name for symbol in leaves(expressions, self.system.definitions))
        except CycleError as cycle:
            raise InputError(f"{self._file}: circular definitions: {cycle}.") from None
        for name in names:
            if name.endswith(NO_VALUE):
                raise InputError(
                    f"{self._file}: {name.removesuffix(NO_VALUE)} has no value. "
                    "Give it one under `parameters` or `constants`."
                )
