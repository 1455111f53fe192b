"""The stepping kernel: Rodas5P in every lane, each with its own time and step.

Coefficients: Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks
within the Julia Differential Equations package". Stage s solves

    (I / (gamma h) - J) k_s = f(t + c_s h, y + sum a_sj k_j) + sum C_sj k_j / h + h d_s df/dt.

The step ends at the last stage's point plus k_8, and k_8 estimates its error.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from llvmlite import ir

from cgn_core.simulation import layout as slot
from cgn_core.simulation.crossings import Crossings, Verdict
from cgn_core.simulation.ir import INT32, Kernel, Value

GAMMA = 0.21193756319429014
_NODES = (
    0.0,
    0.6358126895828704,
    0.4095798393397535,
    0.9769306725060716,
    0.4288403609558664,
    1.0,
    1.0,
    1.0,
)
_TIME_WEIGHTS = (
    GAMMA,
    -0.42387512638858027,
    -0.3384627126235924,
    1.8046452872882734,
    2.325825639765069,
    0.0,
    0.0,
    0.0,
)
# Stages 7 and 8 start from the previous stage's point plus its k.
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (
        -7.502846399306121,
        2.561846144803919,
        -11.627539656261098,
        -0.18268767659942256,
        0.030198172008377946,
    ),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (
        24.854864614690072,
        -3.0009227002832186,
        47.4931110020768,
        5.5814197821558125,
        -0.6610691825249471,
    ),
    (
        30.91273214028599,
        -3.1208243349937974,
        77.79954646070892,
        34.28646028294783,
        -19.097331116725623,
        -28.087943162872662,
    ),
    (
        37.80277123390563,
        -3.2571969029072276,
        112.26918849496327,
        66.9347231244047,
        -40.06618937091002,
        -54.66780262877968,
        -9.48861652309627,
    ),
)
STAGES = len(_C)
_SAFETY, _MOST_SHRINKAGE, MOST_GROWTH = 0.85, 0.1, 8.0


@dataclass(frozen=True)
class StageSlots:
    """First slots of arrays along the states."""

    size: int
    infusions: int
    point: int  # where the stage evaluates f
    carried: int  # the right side's terms other than f, with the infusions
    time_slope: int  # df/dt
    increments: int  # k_1 to k_8

    @classmethod
    def starting_at(cls, first: int, size: int, infusions: int) -> "StageSlots":
        return cls(size, infusions, first, first + size, first + 2 * size, first + 3 * size)

    def increment(self, stage: int) -> int:
        return self.increments + stage * self.size

    @property
    def end(self) -> int:
        return self.increment(STAGES)


class Parts(NamedTuple):
    """The kernels that a step calls."""

    factor: Kernel
    stage: Kernel
    look: Kernel | None  # at the triggers, if there are crossings


def emit_advance(
    kernel: Kernel,
    parts: Parts,
    work: StageSlots,
    autonomous: bool,
    guarded: bool,
    crossings: Crossings | None,
) -> None:
    """Step all running lanes until one of them arrives, crosses a trigger or is stuck."""
    builder = kernel.builder
    again = builder.append_basic_block()
    builder.branch(again)
    builder.position_at_end(again)

    remaining = kernel.load(slot.SPAN) - kernel.load(slot.ELAPSED)
    wanted = kernel.minimum(kernel.load(slot.STEP), kernel.load(slot.MAX_STEP))
    last = kernel.compare(">=", wanted * 1.1, remaining)
    # Two equal steps are better than a full one and a sliver.
    step = kernel.select(last, remaining, kernel.minimum(wanted, remaining * 0.5))
    if crossings:
        step, last = crossings.aim(kernel, step, last, remaining)
    inverse = 1.0 / step
    time = kernel.load(slot.NOW) + kernel.load(slot.ELAPSED)
    kernel.store(slot.STAGE_SHIFT, inverse * (1 / GAMMA))
    kernel.store(slot.STAGE_TIME, time)
    kernel.run(parts.factor)
    for index in range(STAGES):
        _prepare_stage(kernel, work, index, inverse, None if autonomous else step)
        if not autonomous:
            kernel.store(slot.STAGE_TIME, time + step * _NODES[index])
        kernel.run(parts.stage, kernel.address(work.increment(index)))

    error = _squared_error(kernel, work)
    if guarded:
        error = kernel.maximum(_approach_error(kernel, step), error)
    running = kernel.compare("==", kernel.load(slot.STATUS), slot.RUNNING)
    accepted = builder.and_(running, kernel.compare("<=", error, 1.0))
    verdict = Verdict(accepted, None, None)
    if crossings and parts.look:
        kernel.run(parts.look)
        verdict = crossings.judge(kernel, step, accepted)
    _accept(kernel, work, verdict.accepted)
    stopped = _control(kernel, step, error, running, verdict, last)
    after = builder.append_basic_block()
    builder.cbranch(kernel.any(stopped), after, again)
    builder.position_at_end(after)
    kernel.end()


def _prepare_stage(
    kernel: Kernel, work: StageSlots, stage: int, inverse: Value, step: Value | None
) -> None:
    with kernel.loop(work.size) as index:
        base = kernel.address(index)
        earlier = [kernel.load(work.increment(j), base) for j in range(stage)]
        if stage < len(_A):
            point = kernel.load(slot.STATES, base)
            for weight, increment in zip(_A[stage], earlier, strict=True):
                point = point + increment * weight
        else:
            point = kernel.load(work.point, base) + earlier[-1]
        kernel.store(work.point, point, base)
        terms = [increment * weight for weight, increment in zip(_C[stage], earlier, strict=True)]
        carried = kernel.load(work.infusions, base)
        if terms:
            carried = sum(terms[1:], terms[0]) * inverse + carried
        if step is not None and _TIME_WEIGHTS[stage]:
            carried = carried + kernel.load(work.time_slope, base) * (step * _TIME_WEIGHTS[stage])
        kernel.store(work.carried, carried, base)


def _squared_error(kernel: Kernel, work: StageSlots) -> Value:
    """Mean square of the weighted error; NaN if the step left the numbers. Leaves y in `point`."""
    atol = kernel.load(slot.ATOL) * kernel.load(slot.PEAK)
    rtol = kernel.load(slot.RTOL)
    with kernel.folding(work.size, kernel.constant(0)) as (index, total):
        base = kernel.address(index)
        error = kernel.load(work.increment(STAGES - 1), base)
        new = kernel.load(work.point, base) + error
        kernel.store(work.point, new, base)
        size = kernel.maximum(abs(kernel.load(slot.STATES, base)), abs(new))
        weighted = (error + new * 0.0) / (atol + rtol * size)
        total.value = total.value + weighted * weighted
    return total.value * (1 / work.size)


def _approach_error(kernel: Kernel, step: Value) -> Value:
    """APPROACH is of first order in the step; its tenth power suits the step controller."""
    approach = kernel.minimum(kernel.load(slot.APPROACH), 10.0)
    square = approach * approach
    fourth = square * square
    # A condition on something that itself jumps can only be crossed by a negligible step.
    negligible = kernel.load(slot.SPAN) * kernel.load(slot.RTOL) * 1e-3
    return kernel.select(kernel.compare("<", step, negligible), 0.0, fourth * fourth * square)


def _accept(kernel: Kernel, work: StageSlots, accepted: Any) -> None:
    negligible = kernel.load(slot.PEAK) * 1e-100
    with kernel.folding(work.size, kernel.load(slot.PEAK)) as (index, peak):
        base = kernel.address(index)
        new = kernel.load(work.point, base)
        # Subnormal numbers would slow every lane down.
        new = kernel.select(kernel.compare("<", abs(new), negligible), 0.0, new)
        state = kernel.select(accepted, new, kernel.load(slot.STATES, base))
        kernel.store(slot.STATES, state, base)
        peak.value = kernel.maximum(abs(state), peak.value)
    kernel.store(slot.PEAK, kernel.minimum(peak.value, kernel.load(slot.CEILING)))


def _rough_power(x: Value, exponent: float) -> Value:
    """x^exponent to a few per cent: the bits of a float are nearly its logarithm."""
    kernel, builder = x.kernel, x.kernel.builder
    single, whole, one = kernel.widened(ir.FloatType()), kernel.widened(INT32), 0x3F7A3BEA
    bits = Value(
        kernel, builder.sitofp(builder.bitcast(builder.fptrunc(x.raw, single), whole), kernel.type)
    )
    scaled = builder.fptosi((bits * exponent + one * (1 - exponent)).raw, whole)
    return Value(kernel, builder.fpext(builder.bitcast(scaled, single), kernel.type))


def _control(
    kernel: Kernel, step: Value, error: Value, running: Any, verdict: Verdict, last: Any
) -> Any:
    """Move the clocks and choose the next steps; gives the lanes that need the driver."""
    builder, load, accepted = kernel.builder, kernel.load, verdict.accepted
    change = _rough_power(kernel.minimum(error, 1e30), -0.1) * _SAFETY
    proposed = step * kernel.maximum(kernel.minimum(change, load(slot.GROWTH)), _MOST_SHRINKAGE)
    arrived = builder.and_(accepted, last)
    # A step that was cut short to land on a stop says little about the next one.
    proposed = kernel.select(arrived, kernel.maximum(proposed, load(slot.STEP)), proposed)
    going_on = kernel.constant(slot.RUNNING)
    if verdict.found is not None:
        proposed = kernel.select(verdict.searching, load(slot.STEP), proposed)
        going_on = kernel.select(verdict.found, slot.CROSSED, going_on)
    kernel.store(slot.STEP, kernel.select(running, proposed, 1.0))
    kernel.store(slot.GROWTH, kernel.select(accepted, MOST_GROWTH, 1.0))
    opening = builder.and_(accepted, kernel.compare("==", load(slot.OPENING_STEP), 0.0))
    kernel.store(slot.OPENING_STEP, kernel.select(opening, proposed, load(slot.OPENING_STEP)))
    elapsed = load(slot.ELAPSED) + kernel.select(builder.xor(accepted, arrived), step, 0.0)
    kernel.store(slot.ELAPSED, elapsed)
    steps_left = load(slot.STEPS_LEFT) - 1.0
    kernel.store(slot.STEPS_LEFT, steps_left)
    moving = kernel.compare(">", proposed, elapsed * 1e-15 + load(slot.SPAN) * 1e-30)
    healthy = builder.and_(moving, kernel.compare(">", steps_left, 0.0))
    status = kernel.select(arrived, slot.ARRIVED, kernel.select(healthy, going_on, slot.STUCK))
    kernel.store(slot.STATUS, kernel.select(running, status, slot.IDLE))
    return builder.and_(running, kernel.compare("!=", status, slot.RUNNING))
