"""The limits on an SBML file, checked before libSBML sees it.

libSBML recurses over elements and operands, and a stack overflow ends the process. Some of its
work also grows faster than the file. This scan does neither.
"""

import re
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple
from xml.parsers import expat

from cgn_core import limits
from cgn_core.errors import InputError

_LEVEL_1_OPERATOR = re.compile(r"[-+*/^(,]")


@dataclass
class _Element:
    tag: str
    parent: "_Element | None"
    position: int  # among its parent's children
    children: int = 0
    operator: str = ""  # of an `apply`: its first child's tag, or the function that it calls
    text: list[str] = field(default_factory=list)
    chain: int = 0  # libSBML nests a sum or product two by two, so each operand is a level
    copies: int = 1  # how often it appears once functions are written out

    @property
    def name(self) -> str:
        return "".join(self.text).strip()


class _Formula(NamedTuple):
    place: str
    elements: list[_Element]  # parents first


class _Size(NamedTuple):
    """Of a formula whose functions are written out."""

    terms: int
    uses: list[int]  # of each argument, if it defines a function


def check_size(text: str, file: str) -> None:
    """Refuse XML that is malformed, nested too deeply, or holds too much mathematics."""
    scan = _Scan(file)
    scan.read(text)
    calls = {
        name: [each.operator for each in formula.elements if each.operator in scan.functions]
        for name, formula in scan.functions.items()
    }
    try:
        order = list(TopologicalSorter(calls).static_order())
    except CycleError as cycle:
        name = cycle.args[1][0]
        raise InputError(f"{scan.functions[name].place}: it calls itself.") from None
    sizes: dict[str, _Size] = {}
    what, total = "terms with its functions written out", 0
    for name in order:
        sizes[name] = _written_out(scan.functions[name], sizes, what)
    for formula in scan.formulas:
        total += _written_out(formula, sizes, what).terms
        limits.check(formula.place, f"{what}, counting the formulas above", total, limits.TERMS)


def _written_out(formula: _Formula, functions: dict[str, _Size], what: str) -> _Size:
    """Count the terms without building them."""
    terms, uses = 0, dict[str, int]()
    for element in formula.elements:
        parent = element.parent
        assert parent is not None
        element.copies = parent.copies
        if (called := functions.get(parent.operator)) and 0 < element.position <= len(called.uses):
            element.copies *= max(called.uses[element.position - 1], 1)
        if element.tag == "ci" and parent.tag == "bvar":
            uses[element.name] = 0
        elif element.tag == "ci" and element.name in uses:
            uses[element.name] += element.copies
        body = functions.get(element.operator)
        terms += element.copies * (body.terms if body else 1)
        limits.check(formula.place, what, terms, limits.TERMS)
    return _Size(terms, list(uses.values()))


class _Scan:
    """Collects the MathML, and checks the other limits as it goes."""

    def __init__(self, file: str) -> None:
        self.functions: dict[str, _Formula] = {}
        self.formulas: list[_Formula] = []
        self._file, self._parser = file, expat.ParserCreate()
        self._open = [_Element("", None, 0)]
        self._function = ""  # the id of the definition that is open
        self._formula: _Formula | None = None  # that is open
        self._math_depth = self._annotation_depth = self._terms = 0

    def read(self, text: str) -> None:
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"{self._file}, line {error.lineno}: bad XML: {cause}.") from None

    @property
    def _place(self) -> str:
        return f"{self._file}, line {self._parser.CurrentLineNumber}"

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        parent, depth = self._open[-1], len(self._open)
        element = _Element(name.rpartition(":")[2], parent, parent.children)
        parent.children += 1
        self._open.append(element)
        if self._formula:
            self._add_term(self._formula, element, depth - self._math_depth)
            return
        limits.check(self._place, "levels of nesting", depth, limits.NESTING_DEPTH)
        if self._annotation_depth:  # whatever is in there stays XML
            return
        if element.tag in ("annotation", "notes"):
            self._annotation_depth = depth
        elif element.tag == "functionDefinition":
            self._function = attributes.get("id", "")
        elif element.tag == "math":
            self._open_formula(depth)
        operators = len(_LEVEL_1_OPERATOR.findall(attributes.get("formula", "")))
        limits.check(self._place, "operators in a formula", operators, limits.MATHML_DEPTH)

    def _open_formula(self, depth: int) -> None:
        self._math_depth = depth
        if self._function:
            self._formula = _Formula(f"{self._place}: the function {self._function!r}", [])
            self.functions[self._function] = self._formula
        else:
            self._formula = _Formula(self._place, [])
            self.formulas.append(self._formula)

    def _add_term(self, formula: _Formula, element: _Element, depth: int) -> None:
        parent = element.parent
        assert parent is not None
        formula.elements.append(element)
        self._terms += 1
        limits.check(formula.place, "terms in the model", self._terms, limits.TERMS)
        limits.check(formula.place, "levels of nesting", depth, limits.MATHML_DEPTH)
        limits.check(formula.place, "terms in one operation", element.position, limits.OPERANDS)
        if element.tag in ("annotation", "annotation-xml") and not self._annotation_depth:
            self._annotation_depth = self._math_depth + depth
        if self._annotation_depth:
            inside = self._math_depth + depth - self._annotation_depth
            limits.check(formula.place, "levels of nesting", inside, limits.NESTING_DEPTH)

    def _characters(self, text: str) -> None:
        if self._open[-1].tag == "ci":
            self._open[-1].text.append(text)

    def _end(self, _name: str) -> None:
        element, parent, depth = self._open.pop(), self._open[-1], len(self._open)
        if depth == self._annotation_depth:
            self._annotation_depth = 0
        if not self._formula:
            if element.tag == "functionDefinition":
                self._function = ""
        elif depth == self._math_depth:
            self._formula = None
        else:
            if parent.tag == "apply" and not element.position:
                parent.operator = element.name if element.tag == "ci" else f"<{element.tag}>"
            if element.operator in ("<plus>", "<times>"):
                element.chain += element.children - 2
            what = "terms in a sum or product"
            limits.check(self._formula.place, what, element.chain + 1, limits.OPERANDS)
            parent.chain = max(parent.chain, element.chain)
