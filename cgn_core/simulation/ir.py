"""A thin layer over llvmlite: arithmetic on one lane or on all lanes with Python operators."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

DOUBLE, INT64, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
POINTER = DOUBLE.as_pointer()
_CONTRACT = ("contract",)  # lets multiply and add fuse; nothing is reordered


class _Literal(ir.Constant):
    """A constant given as IR text: llvmlite would build an object for every element."""

    def __init__(self, kind: ir.Type, text: str) -> None:
        self.type, self.constant = kind, text

    def _get_reference(self) -> str:
        return str(self.constant)


class Value:
    """A double, or one per lane, in a kernel under construction."""

    def __init__(self, kernel: "Kernel", raw: Any) -> None:
        self.kernel = kernel
        self.raw = raw

    def _binary(self, operation: str, other: "Operand") -> "Value":
        emit = getattr(self.kernel.builder, operation)
        flags = () if self.kernel.strict else _CONTRACT
        return Value(self.kernel, emit(self.raw, self.kernel.raw(other), flags=flags))

    def __add__(self, other: "Operand") -> "Value":
        return self._binary("fadd", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self._binary("fsub", other)

    def __mul__(self, other: "Operand") -> "Value":
        return self._binary("fmul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self._binary("fdiv", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.kernel.constant(other) / self

    def __neg__(self) -> "Value":
        return Value(self.kernel, self.kernel.builder.fneg(self.raw))

    def __abs__(self) -> "Value":
        return self.kernel.intrinsic("fabs", self)


Operand = Value | float


@dataclass
class Carried:
    """What a pass of a loop leaves for the next."""

    value: Value


class Kernel:
    """A function `void name(double* memory, double* out)` over `width` lanes.

    A scalar kernel is handed a pointer to its own lane, so it cannot touch another. A `strict` one
    rounds every operation and calls the C library, so its results are the same at any width.
    """

    def __init__(
        self, module: ir.Module, name: str, width: int, lanes: int, strict: bool = False
    ) -> None:
        self.module, self.width, self._lanes, self.strict = module, width, lanes, strict
        self.type = self.widened(DOUBLE)
        self.function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER] * 2), name)
        self.function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.memory, self.out = self.function.args

    def widened(self, element: ir.Type) -> ir.Type:
        return element if self.width == 1 else ir.VectorType(element, self.width)

    def splat(self, element: ir.Type, value: float) -> Any:
        scalar = ir.Constant(element, value)
        if self.width == 1:
            return scalar
        return _Literal(self.widened(element), f"splat ({scalar})")

    def constant(self, value: float) -> Value:
        return Value(self, self.splat(DOUBLE, float(value)))

    def raw(self, operand: Operand) -> Any:
        return (operand if isinstance(operand, Value) else self.constant(operand)).raw

    def address(self, slot: Any, base: Any = None) -> Any:
        """`slot` is a Python or an IR integer, counted from `base` or the workspace's start."""
        if isinstance(slot, int):
            offset = INT64(slot * self._lanes)
        else:
            offset = self.builder.mul(slot, INT64(self._lanes))
        return self.builder.gep(self.memory if base is None else base, [offset], inbounds=True)

    def _pointer(self, slot: Any, base: Any) -> Any:
        return self.builder.bitcast(self.address(slot, base), self.type.as_pointer())

    def load(self, slot: Any, base: Any = None) -> Value:
        return Value(self, self.builder.load(self._pointer(slot, base), align=8))

    def store(self, slot: Any, value: Operand, base: Any = None) -> None:
        self.builder.store(self.raw(value), self._pointer(slot, base), align=8)

    def take(self, position: int) -> Value:
        """What another scalar kernel gave to the same `out`."""
        return Value(self, self.builder.load(self.builder.gep(self.out, [INT64(position)])))

    def give(self, values: Sequence[Value]) -> None:
        """End a scalar kernel by writing its results to `out`."""
        for index, value in enumerate(values):
            self.builder.store(value.raw, self.builder.gep(self.out, [INT64(index)]))
        self.end()

    def end(self) -> None:
        self.builder.ret_void()

    def run(self, other: "Kernel", out: Any = None) -> None:
        self.builder.call(other.function, [self.memory, self.out if out is None else out])

    def compare(self, operator: str, left: Operand, right: Operand) -> Any:
        emit = self.builder.fcmp_unordered if operator == "!=" else self.builder.fcmp_ordered
        return emit(operator, self.raw(left), self.raw(right))

    def select(self, condition: Any, then: Operand, otherwise: Operand) -> Value:
        return Value(self, self.builder.select(condition, self.raw(then), self.raw(otherwise)))

    def minimum(self, left: Operand, right: Operand) -> Value:
        """`right` where either is NaN."""
        return self.select(self.compare("<", left, right), left, right)

    def maximum(self, left: Operand, right: Operand) -> Value:
        """`right` where either is NaN."""
        return self.select(self.compare(">", left, right), left, right)

    def any(self, condition: Any) -> Any:
        bits = ir.IntType(self.width)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(condition, bits), bits(0))

    def _declared(self, name: str, kind: ir.Type, arguments: int) -> Any:
        return self.module.globals.get(name) or ir.Function(
            self.module, ir.FunctionType(kind, [kind] * arguments), name
        )

    def intrinsic(self, name: str, argument: Value) -> Value:
        suffix = "f64" if self.width == 1 else f"v{self.width}f64"
        function = self._declared(f"llvm.{name}.{suffix}", self.type, 1)
        return Value(self, self.builder.call(function, [argument.raw]))

    def library(self, name: str, *arguments: Value) -> Value:
        """A function of the C maths library, called lane by lane."""
        function, builder = self._declared(name, DOUBLE, len(arguments)), self.builder
        if self.width == 1:
            return Value(self, builder.call(function, [argument.raw for argument in arguments]))
        result = self.raw(0.0)
        for lane in map(INT32, range(self.width)):
            scalars = [builder.extract_element(argument.raw, lane) for argument in arguments]
            result = builder.insert_element(result, builder.call(function, scalars), lane)
        return Value(self, result)

    @contextmanager
    def loop(self, count: int) -> Iterator[Any]:
        """Repeat what is emitted inside `count` >= 1 times; gives the counter."""
        builder, before = self.builder, self.builder.block
        body = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        index = builder.phi(INT64)
        index.add_incoming(INT64(0), before)
        yield index
        following = builder.add(index, INT64(1))
        index.add_incoming(following, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", following, INT64(count)), body, after)
        builder.position_at_end(after)

    @contextmanager
    def folding(self, count: int, first: Value) -> Iterator[tuple[Any, Carried]]:
        """A `loop` that hands one value from pass to pass in a register."""
        before = self.builder.block
        with self.loop(count) as index:
            incoming = self.builder.phi(self.type)
            incoming.add_incoming(first.raw, before)
            carried = Carried(Value(self, incoming))
            yield index, carried
            incoming.add_incoming(carried.value.raw, self.builder.block)

    @contextmanager
    def for_each(self, rows: Sequence[Sequence[int]]) -> Iterator[list[Any]]:
        """Repeat what is emitted inside for each row of a constant table; gives the row."""
        flat = [entry for row in rows for entry in row]
        kind = ir.ArrayType(INT32, len(flat))
        table = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("table"))
        table.initializer = _Literal(kind, f"[{', '.join(f'i32 {i}' for i in flat)}]")
        table.global_constant, table.linkage = True, "private"
        builder = self.builder
        with self.loop(len(rows)) as index:
            first = builder.mul(index, INT64(len(rows[0])))
            cells = [
                builder.gep(table, [INT64(0), builder.add(first, INT64(column))])
                for column in range(len(rows[0]))
            ]
            yield [builder.sext(builder.load(cell), INT64) for cell in cells]
