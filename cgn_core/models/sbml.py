"""An SBML model as a `System`. What cannot be simulated faithfully is refused by name."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import libsbml
from sympy import Add, Expr, Symbol

from cgn_core import limits
from cgn_core.errors import InputError
from cgn_core.models.derivatives import Differentiator
from cgn_core.models.expressions import ONE, TIME, ZERO, CycleError, ifelse, leaves, number, truth
from cgn_core.models.mathml import MathReader
from cgn_core.models.sbml_size import check_size
from cgn_core.models.system import Event, System

_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
# Endings of symbols' names.
AMOUNT, NO_VALUE = "@amount", " (which has no value)"


@dataclass(frozen=True)
class Override:
    """A value from outside the model, which applies where `given` is not zero."""

    value: Expr
    given: Expr = ONE
    restarts: bool = False  # whether it is set again after a pre-equilibration


def _at_start(name: str) -> Symbol:
    return Symbol(f"{name}@0")


class SbmlReader:
    """Each SBML id becomes the symbol of that name, and `id@0` is its value at the `start`.

    `overrides` replace start values. `changes` are made on the way, whenever the schedule says so.
    """

    def __init__(
        self,
        document: Any,
        overrides: Mapping[str, Override],
        place: str,
        as_amounts: bool = False,
        changes: Mapping[str, Override] | None = None,
        start: Expr = ZERO,
    ) -> None:
        self._as_amounts, self._changes, self._start = as_amounts, changes or {}, start
        self._model, self._overrides, self._place = document.getModel(), overrides, place
        self._math = MathReader(self._model, place)
        self._species = {species.getId(): species for species in self._model.getListOfSpecies()}
        rules = self._model.getListOfRules()
        self._assigned = {rule.getVariable(): rule for rule in rules if rule.isAssignment()}
        self._rate_rules = {rule.getVariable(): rule for rule in rules if rule.isRate()}
        self._jumping = {
            change.getVariable()
            for event in self._model.getListOfEvents()
            for change in event.getListOfEventAssignments()
        }
        self._changing = {*self._rate_rules, *self._jumping, *self._changes}
        # A species keeps its pre-equilibrated value where the next condition gives none.
        self._changing |= {
            name for name in overrides if name in self._species and overrides[name].given is not ONE
        }
        self._definitions: dict[Symbol, Expr] = {}
        self._stored_as: dict[str, tuple[Symbol, Expr]] = {}  # id -> its state, and state / value

    def kinds(self) -> tuple[list[str], list[str], list[str]]:
        """All ids that have a value, those that are states, and those that formulas give."""
        values = list(self._declared_values())
        reactions = [reaction.getId() for reaction in self._model.getListOfReactions()]
        states = [name for name in values if name not in self._assigned and self._is_state(name)]
        return [*values, *reactions], states, [*self._assigned, *reactions]

    def _is_state(self, name: str) -> bool:
        return name in self._changing or self._is_variable_species(name)

    def system(self) -> System:
        initial: dict[Symbol, Expr] = {}
        restart: dict[Symbol, Expr] = {}
        for name, declared in self._declared_values().items():
            if name in self._assigned:
                self._define(name, self._assigned[name].getMath())
                continue
            self._definitions[_at_start(name)] = self._start_value(name, declared)
            if not self._is_state(name):
                if self._definitions[_at_start(name)] != Symbol(name):  # else it is an input
                    self._definitions[Symbol(name)] = _at_start(name)
                continue
            state, factor = self._store(name)
            initial[state] = _at_start(name) * (ONE if factor is ONE else _at_start(factor.name))
            if (override := self._overrides.get(name)) and override.restarts:
                restart[state] = ifelse(override.given, override.value * factor, state)
            elif name in self._changes or str(factor) in self._changes:
                restart[state] = self._changed(name, state, factor)
        limits.check(self._place, "states", len(initial), limits.STATES)
        rates = dict.fromkeys(initial, ZERO) | self._reaction_rates()
        self._add_rate_rules(rates)
        events = tuple(
            self._event(event, index)
            for index, event in enumerate(self._model.getListOfEvents())
            if _has_formula(event.getTrigger())
        )
        self._check_cycles()
        stepwise = frozenset(
            state
            for name, (state, _) in self._stored_as.items()
            if name not in self._species and name not in self._rate_rules
        )
        return System(
            rates, self._definitions, initial, events=events, restart=restart, stepwise=stepwise
        )

    @property
    def resizes_under_a_rate_rule(self) -> bool:
        """After `system`: whether a concentration with a rate rule is kept as an amount."""
        return any(self._stored_as[name][1] is not ONE for name in self._rate_rules)

    def _changed(self, name: str, state: Symbol, factor: Expr) -> Expr:
        """Unlike an event, a change of a compartment's size leaves concentrations as they are."""
        value, given = ONE, ZERO
        for part in (Symbol(name), factor):
            if change := self._changes.get(str(part)):
                part, given = ifelse(change.given, change.value, part), given + change.given
            value *= part
        return ifelse(given, value, state)

    def _check_cycles(self) -> None:
        try:
            leaves(self._definitions, self._definitions)
        except CycleError as cycle:
            raise InputError(f"{self._place}: circular definitions: {cycle}.") from None

    def _add_rate_rules(self, rates: dict[Symbol, Expr]) -> None:
        """A rule for a concentration that is stored as an amount needs the volume's rate too."""
        self._check_cycles()
        seeds = {state: {0: Symbol(f"{state.name}@rate")} for state in rates}
        slope = Differentiator(self._definitions, {**seeds, TIME: {0: ONE}}, "t")
        for name, rule in self._rate_rules.items():
            state, factor = self._stored_as[name]
            growth = slope(factor).get(0, ZERO)
            rates[state] = factor * self._read(rule.getMath()) + Symbol(name) * growth
        if self.resizes_under_a_rate_rule:
            self._definitions |= {seeds[state][0]: rate for state, rate in rates.items()}

    @cached_property
    def _rules(self) -> dict[Symbol, Expr]:
        return {Symbol(key): self._read(rule.getMath()) for key, rule in self._assigned.items()}

    def _jumps(self, name: str) -> bool:
        """Whether an event can change its value."""
        try:
            sources = {symbol.name for symbol in leaves([Symbol(name)], self._rules)}
        except CycleError:
            return False  # it is reported with the others
        reactions = {reaction.getId() for reaction in self._model.getListOfReactions()}
        return bool(self._jumping and sources & (self._jumping | reactions))

    def _read(
        self, node: Any, local: Mapping[str, Expr] | None = None, at_start: bool = False
    ) -> Expr:
        def resolve(name: str) -> Expr:
            return (local or {}).get(name, _at_start(name) if at_start else Symbol(name))

        return self._math.read(node, resolve, self._start if at_start else TIME)

    def _define(self, name: str, node: Any, local: Mapping[str, Expr] | None = None) -> None:
        self._definitions[Symbol(name)] = self._read(node, local)
        self._definitions[_at_start(name)] = self._read(node, local, at_start=True)

    def _is_concentration(self, name: str) -> bool:
        species = self._species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return False
        compartment = self._model.getCompartment(species.getCompartment())
        return bool(compartment.getSpatialDimensionsAsDouble() != 0)

    def _volume_varies(self, name: str) -> bool:
        compartment = self._species[name].getCompartment()
        return compartment in self._changing or compartment in self._assigned

    def _is_variable_species(self, name: str) -> bool:
        if name not in self._species:
            return False
        return not self._species[name].getConstant() or (
            self._is_concentration(name) and self._volume_varies(name)
        )

    def _store(self, name: str) -> tuple[Symbol, Expr]:
        """In a compartment that changes size it is the amount that is conserved."""
        state, factor = Symbol(name), ONE
        if self._is_concentration(name) and (
            self._as_amounts
            or (
                self._jumps(self._species[name].getCompartment())
                if name in self._rate_rules
                else self._volume_varies(name)
            )
        ):
            state, factor = Symbol(name + AMOUNT), Symbol(self._species[name].getCompartment())
            self._definitions[Symbol(name)] = state / factor
        self._stored_as[name] = state, factor
        return state, factor

    def _declared_values(self) -> dict[str, Expr | None]:
        model = self._model
        values: dict[str, Expr | None] = {}
        for compartment in model.getListOfCompartments():
            values[compartment.getId()] = number(
                compartment.getSize() if compartment.isSetSize() else 1
            )
        for parameter in model.getListOfParameters():
            values[parameter.getId()] = (
                number(parameter.getValue()) if parameter.isSetValue() else None
            )
        for name, species in self._species.items():
            volume, concentration = (
                _at_start(species.getCompartment()),
                self._is_concentration(name),
            )
            values[name] = None
            if species.isSetInitialConcentration():
                values[name] = number(species.getInitialConcentration()) * (
                    ONE if concentration else volume
                )
            elif species.isSetInitialAmount():
                values[name] = number(species.getInitialAmount()) / (
                    volume if concentration else ONE
                )
        for reaction in model.getListOfReactions():
            for reference in [*reaction.getListOfReactants(), *reaction.getListOfProducts()]:
                if reference.isSetId() and model.getLevel() >= 3:
                    values[reference.getId()] = _stoichiometry(reference)
        return values

    def _start_value(self, name: str, declared: Expr | None) -> Expr:
        """A value that the model leaves undefined stays an open symbol, reported if needed."""
        if assignment := self._model.getInitialAssignment(name):
            declared = self._read(assignment.getMath(), at_start=True)
        if declared is None:
            declared = Symbol(name + NO_VALUE)
        override = self._overrides.get(name)
        return ifelse(override.given, override.value, declared) if override else declared

    def _reaction_rates(self) -> dict[Symbol, Expr]:
        terms = defaultdict(list)
        for reaction in self._model.getListOfReactions():
            law = reaction.getKineticLaw()
            if law is None:
                raise InputError(
                    f"{self._place}: reaction {reaction.getId()!r} has no kinetic law."
                )
            local = [law.getParameter(index) for index in range(law.getNumParameters())]
            self._define(
                reaction.getId(), law.getMath(), {p.getId(): number(p.getValue()) for p in local}
            )
            for sign, references in (
                (-1, reaction.getListOfReactants()),
                (1, reaction.getListOfProducts()),
            ):
                for reference in references:
                    name = reference.getSpecies()
                    if name in self._stored_as and not self._species[name].getBoundaryCondition():
                        terms[name].append(
                            sign * self._coefficient(reference) * Symbol(reaction.getId())
                        )
        rates = {}
        for name, parts in terms.items():
            species, (state, factor) = self._species[name], self._stored_as[name]
            rates[state] = Add(*parts)
            if conversion := species.getConversionFactor() or self._model.getConversionFactor():
                rates[state] *= Symbol(conversion)
            if self._is_concentration(name) and factor is ONE:
                rates[state] /= Symbol(species.getCompartment())
        return rates

    def _coefficient(self, reference: Any) -> Expr:
        if reference.isSetStoichiometryMath():
            return self._read(reference.getStoichiometryMath().getMath())
        if reference.isSetId() and self._model.getLevel() >= 3:
            return Symbol(reference.getId())
        return _stoichiometry(reference)

    def _event(self, event: Any, index: int) -> Event:
        name, trigger = event.getId() or f"number {index + 1}", event.getTrigger()
        changes, values = {}, []
        for change in filter(_has_formula, event.getListOfEventAssignments()):
            target = change.getVariable()
            if target not in self._stored_as:
                raise InputError(
                    f"{self._place}: event {name!r} sets {target}, which a rule computes or the "
                    "model lacks."
                )
            values.append(Symbol(f"{target}@event {index}"))
            self._definitions[values[-1]] = self._read(change.getMath())
            state, factor = self._stored_as[target]
            changes[state] = values[-1] * factor
        priority = event.getPriority()
        return Event(
            name,
            truth(self._read(trigger.getMath())),
            changes,
            true_before_start=trigger.getInitialValue(),
            kept=tuple(values) if event.getUseValuesFromTriggerTime() else (),
            priority=self._read(priority.getMath()) if _has_formula(priority) else None,
            persistent=trigger.getPersistent(),
        )


def _has_formula(element: Any) -> bool:
    """From Level 3 Version 2 on, a part of an event without one has no effect."""
    return element is not None and element.isSetMath()


def _stoichiometry(reference: Any) -> Expr:
    value = reference.getStoichiometry()
    return ONE if math.isnan(value) else number(value)


def parse_sbml(text: str, place: str) -> Any:
    # The text is already decoded, so the encoding that it declares no longer applies.
    body = text.lstrip().partition("?>")[2] if text.lstrip().startswith("<?xml") else text
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    check_size(text, place)
    document = libsbml.readSBMLFromString(text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise InputError(
                f"{place}, line {error.getLine()}: {' '.join(error.getMessage().split())}"
            )
    if document.getModel() is None:
        raise InputError(f"{place}: the file holds no SBML model.")
    _refuse_unsupported(document, place)
    return document


def _refuse_unsupported(document: Any, place: str) -> None:
    model = document.getModel()
    plugins = [document.getPlugin(index) for index in range(document.getNumPlugins())]
    events = model.getListOfEvents()
    found: dict[str, Collection[str]] = {
        "algebraic rules": [r.getFormula() for r in model.getListOfRules() if r.isAlgebraic()],
        "fast reactions": [
            r.getId() for r in model.getListOfReactions() if r.isSetFast() and r.getFast()
        ],
        "event delays": [
            event.getId()
            for event in events
            if event.isSetDelay() and not _is_zero(event.getDelay())
        ],
        "constraints": [
            libsbml.formulaToL3String(c.getMath()) for c in model.getListOfConstraints()
        ],
        "SBML packages": [
            plugin.getPackageName()
            for plugin in plugins
            if plugin.getPackageName() not in _HARMLESS_PACKAGES
            and _uses(model, plugin.getPackageName())
        ],
    }
    for feature, names in found.items():
        if names:
            raise InputError(f"{place}: {feature} are not supported: {', '.join(map(str, names))}.")


def _is_zero(delay: Any) -> bool:
    node = delay.getMath()
    return node is None or (node.isNumber() and node.getValue() == 0)


def _uses(model: Any, package: str) -> bool:
    """Editors declare packages that a model then leaves empty."""
    return any(element.getPackageName() == package for element in model.getListOfAllElements())
