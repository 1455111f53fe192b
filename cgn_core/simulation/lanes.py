"""The driver's data, and what one lane does between integrations: covariates, switches and doses.

Everything here is compiled by Numba once, for all models.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cgn_core.arrays import Array, Floats, Ints, Mask
from cgn_core.compiling import in_place
from cgn_core.data.schedule import MODELLED_DURATION, MODELLED_RATE
from cgn_core.models.outcomes import Cause
from cgn_core.simulation import layout as slot
from cgn_core.simulation.layout import Layout

# How a job ended.
DONE, INTEGRATION_FAILED, INVALID_VALUE, NO_STEADY_STATE = map(
    int, (Cause.NONE, Cause.INTEGRATION, Cause.INVALID_VALUE, Cause.NO_STEADY_STATE)
)
# What a lane is doing.
FOLLOWING, CYCLING, SETTLING, SUMMING = range(4)

LANE = np.dtype(
    [
        (name, "f8")
        for name in ("time", "goal", "stop", "origin", "reach", "slowest", "longest_step")
    ]
    + [("allowance", "f8")]  # the steps that the job has left, besides those in STEPS_LEFT
    + [
        (name, "i8")
        for name in ("job", "record", "end", "written", "row", "phase", "cycles", "stops_left")
    ]
    + [(name, "i8") for name in ("pending", "set_aside", "stale", "jumped", "has_scale", "outcome")]
    + [(name, "i8") for name in ("probed", "leaps", "next_leap")]
    + [("looked", "f8"), ("next_trigger", "f8")]  # the last and the next look at the triggers
    + [(name, "i8") for name in ("crossed", "fired", "settled")]
)
# A pending change is (state, whether it alters an infusion, time by component, size by component).
_STATE, _IS_RATE, _TIME = range(3)


class Batch(NamedTuple):
    """The work: each job is one row of inputs with one subject."""

    layout: Layout
    advance: int
    is_exact: bool  # then `advance` takes one step to each stop
    sums_cycles: bool  # whether `advance` can give a steady state at once
    kernels: Ints
    drives_rates: Mask
    accumulates: Mask
    event_rules: Mask
    records: Array
    starts: Ints
    covariates: Floats
    sources: Ints
    longest_steps: Floats  # (subjects,)
    max_steps: float  # between two stops
    allowance: float  # steps for a whole job
    inputs: Floats  # (rows, inputs)
    jobs: Ints  # (jobs, 3): row, subject, first row of `results`
    results: Floats  # (observations of all jobs, columns)
    outcomes: Ints  # (jobs,)
    memory: Floats  # (slots, lanes)
    lanes: Array
    pending: Floats  # (lanes, capacity, 2 + 2 components)
    switches: Floats  # (lanes, components): the next switch's time
    history: Floats  # (lanes, 5 + states, states): for steady states
    marks: Floats  # (lanes, 3, events)
    queue: Floats  # (capacity, 1 + kept): the events that wait, in whichever lane is firing
    scratch: Floats  # (3, enough for any kernel's results)


@intrinsic  # type: ignore[untyped-decorator]
def invoke(_context: Any, kernel: Any, memory: Any, out: Any) -> Any:
    """Call a kernel; all three are addresses."""

    def emit(_target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer = ir.DoubleType().as_pointer()
        function = ir.FunctionType(ir.VoidType(), [pointer, pointer]).as_pointer()
        pointers = [builder.inttoptr(address, pointer) for address in arguments[1:]]
        builder.call(builder.inttoptr(arguments[0], function), pointers)

    return types.void(types.int64, types.int64, types.int64), emit


@in_place
def run(batch: Batch, index: int, kernel: int, out: Floats) -> None:
    """Run a scalar kernel on one lane at its current time."""
    memory = batch.memory
    memory[slot.NOW, index] = memory[slot.STAGE_TIME, index] = batch.lanes[index].time
    invoke(
        batch.kernels[kernel], np.int64(memory.ctypes.data) + 8 * index, np.int64(out.ctypes.data)
    )


@in_place
def change_states(batch: Batch, index: int, kernel: int) -> None:
    values, lane = batch.scratch[0], batch.lanes[index]
    run(batch, index, kernel, values)
    for i in range(len(batch.accumulates)):
        batch.memory[slot.STATES + i, index] = values[i]
    lane.stale = lane.jumped = 1


@in_place
def set_states(batch: Batch, index: int, kernel: int) -> None:
    """Begin anew: infusions and pending doses end."""
    lane, marks = batch.lanes[index], batch.marks[index]
    change_states(batch, index, kernel)
    for i in range(len(batch.accumulates)):
        batch.memory[batch.layout.infusions + i, index] = 0.0
    for event in range(batch.layout.events):
        marks[slot.FIRED_AT, event] = -math.inf
        if kernel == slot.INITIAL or batch.event_rules[event, slot.STARTS_AGAIN]:
            marks[slot.WAS_TRUE, event] = batch.event_rules[event, slot.TRUE_BEFORE_START]
            marks[slot.STAYS_TRUE, event] = 1.0
    lane.pending, lane.settled = lane.set_aside, 0


@in_place
def load_covariates(batch: Batch, index: int, row: int) -> None:
    lane, memory = batch.lanes[index], batch.memory
    lane.row = row
    for column in range(batch.covariates.shape[1]):
        source = batch.sources[row, column] if len(batch.sources) else -1
        value = batch.covariates[row, column]
        if source >= 0:
            value = memory[batch.layout.inputs + source, index]
        position = batch.layout.covariates + column
        if batch.drives_rates[column] and value != memory[position, index]:
            lane.stale = 1
        memory[position, index] = value


@in_place
def refresh(batch: Batch, index: int) -> None:
    """Recompute what holds until the next switch."""
    run(batch, index, slot.SEGMENT, batch.switches[index])
    batch.lanes[index].stale = 0
    batch.lanes[index].jumped = 1


@in_place
def _before_jump(batch: Batch, index: int, time: Floats) -> bool:
    """Whether the jump's time moves with a sensitivity; if so, note the rates before it."""
    moves = False
    for component in range(1, batch.layout.components):
        batch.scratch[2, component] = time[component]
        moves |= time[component] != 0.0
    if moves:
        run(batch, index, slot.RATES, batch.scratch[0])
    return moves


@in_place
def _after_jump(batch: Batch, index: int) -> None:
    """A later jump means more time at the old rates and less at the new."""
    before, after, states = batch.scratch[0], batch.scratch[1], batch.layout.states
    run(batch, index, slot.RATES, after)
    for component in range(1, batch.layout.components):
        for i in range(states):
            shift = (before[i] - after[i]) * batch.scratch[2, component]
            batch.memory[slot.STATES + component * states + i, index] += shift


@in_place
def cross_switch(batch: Batch, index: int) -> None:
    moves = _before_jump(batch, index, batch.switches[index])
    refresh(batch, index)
    if moves:
        _after_jump(batch, index)


@in_place
def apply_due_changes(batch: Batch, index: int) -> float:
    """Give the doses that are due; returns the time of the next one."""
    lane, layout, pending = batch.lanes[index], batch.layout, batch.pending[index]
    # 0.1 + 0.2 must count as 0.3.
    now = lane.time + 1e-14 * abs(lane.time)
    following, position = math.inf, lane.set_aside
    while position < lane.pending:
        change = pending[position]
        if change[_TIME] > now:
            following = min(following, change[_TIME])
            position += 1
            continue
        moves = _before_jump(batch, index, change[_TIME:])
        first = (layout.infusions if change[_IS_RATE] else slot.STATES) + int(change[_STATE])
        for component in range(layout.components):
            size, where = (
                change[_TIME + layout.components + component],
                first + component * layout.states,
            )
            total = batch.memory[where, index] + size
            # Overlapping infusions must end at exactly zero.
            batch.memory[where, index] = total if abs(total) > 1e-13 * abs(size) else 0.0
        if moves:
            _after_jump(batch, index)
        lane.jumped = 1
        lane.pending -= 1
        for column in range(len(change)):
            change[column] = pending[lane.pending, column]
    return following


@in_place
def queue_dose(batch: Batch, index: int, record: Any) -> None:
    """As in NONMEM, bioavailability lengthens an infusion of given rate, and scales any other."""
    lane, components, model = batch.lanes[index], batch.layout.components, batch.scratch[0]
    run(batch, index, slot.FIRST_DOSING + record.target, model)
    amount = record.amount * model[1]
    rate = model[2] if record.rate == MODELLED_RATE else record.rate
    duration = model[3] if record.rate == MODELLED_DURATION else record.duration
    by_duration = record.rate == MODELLED_DURATION or record.duration > 0
    infused = (by_duration or record.rate != 0) and amount != 0
    if infused and by_duration:
        rate = amount / duration
    elif infused:
        duration = amount / rate
    valid = 0 <= model[0] < math.inf and abs(amount) < math.inf
    if (
        not valid
        or (infused and not 0 < duration < math.inf)
        or lane.pending + 2 > batch.pending.shape[1]
    ):
        lane.outcome = INVALID_VALUE
        return
    start, end = batch.pending[index, lane.pending], batch.pending[index, lane.pending + 1]
    lane.pending += 2 if infused else 1
    start[_STATE] = end[_STATE] = record.target
    start[_IS_RATE] = end[_IS_RATE] = infused
    for component in range(components):
        lag, size = model[4 * component], record.amount * model[4 * component + 1]
        length = duration
        if component == 0:
            lag += lane.time
            size = rate if infused else size
        elif infused and by_duration:
            length = model[4 * component + 3] if record.rate == MODELLED_DURATION else 0.0
            size = (size - rate * length) / duration
        elif infused:
            slope = model[4 * component + 2] if record.rate == MODELLED_RATE else 0.0
            length, size = (size - duration * slope) / rate, slope
        start[_TIME + component], end[_TIME + component] = lag, lag + length
        start[_TIME + components + component], end[_TIME + components + component] = size, -size


@in_place
def rewind(batch: Batch, index: int) -> float:
    """Put the clock back to `origin`; returns how far ahead the last pending change lies."""
    lane, reach = batch.lanes[index], 0.0
    for position in range(lane.set_aside, lane.pending):
        change = batch.pending[index, position]
        change[_TIME] -= lane.time - lane.origin
        reach = max(reach, change[_TIME] - lane.origin)
    for event in range(batch.layout.events):
        batch.marks[index, slot.FIRED_AT, event] -= lane.time - lane.origin
    lane.time = lane.origin
    lane.stale = 1
    return reach
