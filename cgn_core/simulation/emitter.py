"""Expressions as instructions. Each distinct subexpression is computed once per kernel."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

from sympy import Expr, Symbol

from cgn_core.models.expressions import Call, Definitions, as_float, operands, postorder
from cgn_core.simulation import vector_math
from cgn_core.simulation.ir import Kernel, Value

_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_FUSED: dict[str, Callable[..., Value]] = {
    "exp": vector_math.exp,
    "log": vector_math.log,
    "pow": vector_math.power,
}
# A state that decays to zero may be left just below it; a root of it then counts as zero.
_OVERSHOOT = 1e-6


class Emitter:
    """Computes expressions as written. `slots` says where the undefined symbols are."""

    def __init__(
        self,
        kernel: Kernel,
        definitions: Definitions,
        slots: Mapping[Symbol, int],
        has_state: Callable[[Expr], bool],
    ) -> None:
        self.kernel = kernel
        self._definitions = definitions
        self._slots = slots
        self._has_state = has_state
        self._values: dict[Expr, Value] = {}

    def __call__(self, expression: Expr) -> Value:
        for node in postorder([expression], self._operands, self._values):
            self._values[node] = self._emit(node)
        return self._values[expression]

    def assume(self, expression: Expr, value: Value) -> None:
        """In place of computing it."""
        self._values[expression] = value

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        if node.is_Mul:
            return tuple(part.base if _is_reciprocal(part) else part for part in node.args)
        return operands(node, self._definitions)

    def _emit(self, node: Expr) -> Value:
        if (literal := as_float(node)) is not None:
            return self.kernel.constant(literal)
        parts = [self._values[part] for part in self._operands(node)]
        if node.is_Symbol:
            return parts[0] if parts else self.kernel.load(self._slots[node])
        if node.is_Add:
            return reduce(operator.add, parts)
        if node.is_Mul:
            return self._product(node, parts)
        if node.is_Pow:
            return self._whole_power(parts[0], int(node.exp))
        return self._call(node, parts)

    def _product(self, node: Expr, parts: list[Value]) -> Value:
        """True division, so that `floor(t / 24)` is exact at whole days."""
        above, below = [], []
        for factor, value in zip(node.args, parts, strict=True):
            if _is_reciprocal(factor):
                below.append(value)
            elif factor.is_Rational and max(abs(factor.p), factor.q) < 2**53:
                above.append(self.kernel.constant(factor.p))
                below.append(self.kernel.constant(factor.q))
            else:
                above.append(value)
        product = reduce(operator.mul, above) if above else self.kernel.constant(1)
        return product / reduce(operator.mul, below) if below else product

    def _whole_power(self, base: Value, exponent: int) -> Value:
        if exponent < 0:
            return 1.0 / self._whole_power(base, -exponent)
        if exponent <= 1:
            return base if exponent else self.kernel.constant(1)
        half = self._whole_power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half

    def _call(self, node: Call, parts: list[Value]) -> Value:
        kernel, name = self.kernel, node.name
        if name == "pow" and node.arguments[1].is_Integer and abs(node.arguments[1]) <= 32:
            return self._whole_power(parts[0], int(node.arguments[1]))
        if name in ("pow", "sqrt") and self._has_state(node.arguments[0]):
            overshot = kernel.compare(">", parts[0], -_OVERSHOOT)
            if name == "pow":
                fractional = kernel.compare("!=", kernel.intrinsic("floor", parts[1]), parts[1])
                overshot = kernel.builder.and_(overshot, fractional)
            parts[0] = kernel.select(overshot, kernel.maximum(parts[0], 0.0), parts[0])
        if name in _COMPARISONS:
            return kernel.select(kernel.compare(_COMPARISONS[name], *parts), 1.0, 0.0)
        if name == "ifelse":
            return kernel.select(kernel.compare("!=", parts[0], 0.0), parts[1], parts[2])
        if name == "gate":
            return kernel.select(kernel.compare("!=", parts[0], 0.0), parts[0] * parts[1], 0.0)
        if name in ("min", "max"):
            chosen = (kernel.minimum if name == "min" else kernel.maximum)(*parts)
            return kernel.select(kernel.compare("!=", parts[0], parts[0]), parts[0], chosen)
        if name in _INTRINSICS:
            return kernel.intrinsic(_INTRINSICS[name], parts[0])
        if name in _FUSED and kernel.width > 1 and not kernel.strict:
            return _FUSED[name](*parts)
        return kernel.library(name, *parts)


def _is_reciprocal(node: Expr) -> bool:
    return bool(node.is_Pow and node.exp == -1)


class Hoisted:
    """Slots for what stays the same from step to step; the segment kernel fills them."""

    def __init__(self, first_slot: int, varies: Callable[[Expr], bool]) -> None:
        self._first_slot = first_slot
        self.varies = varies
        self.slots: dict[Expr, int] = {}

    def slot(self, expression: Expr) -> int:
        return self.slots.setdefault(expression, self._first_slot + len(self.slots))


class StepEmitter(Emitter):
    """Computes only what changes within a step, and shares reciprocals."""

    def __init__(
        self,
        kernel: Kernel,
        definitions: Definitions,
        slots: Mapping[Symbol, int],
        has_state: Callable[[Expr], bool],
        hoisted: Hoisted,
    ) -> None:
        super().__init__(kernel, definitions, slots, has_state)
        self._hoisted = hoisted

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        varies = self._hoisted.varies
        if not varies(node):
            return ()
        if node.is_Add or node.is_Mul:
            fixed = [part for part in node.args if not varies(part)]
            grouped = [node.func(*fixed)] if fixed else []
            return (*grouped, *filter(varies, node.args))
        if node.is_Pow and node.exp < -1:
            return (1 / node.base,)
        return operands(node, self._definitions)

    def _emit(self, node: Expr) -> Value:
        if as_float(node) is None and not self._hoisted.varies(node):
            return self.kernel.load(self._hoisted.slot(node))
        if node.is_Pow and node.exp < -1:
            return self._whole_power(self._values[1 / node.base], -int(node.exp))
        return super()._emit(node)

    def _product(self, node: Expr, parts: list[Value]) -> Value:
        return reduce(operator.mul, parts)
