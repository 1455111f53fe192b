"""Steady states: under repeated doses, and with nothing changing. Compiled by Numba."""

import math
from typing import Any

from cgn_core.compiling import in_place
from cgn_core.data.schedule import DOSE, MODELLED_RATE
from cgn_core.simulation import layout as slot
from cgn_core.simulation.lanes import (
    CYCLING,
    FOLLOWING,
    NO_STEADY_STATE,
    SETTLING,
    SUMMING,
    Batch,
    queue_dose,
    rewind,
    run,
    set_states,
)

# Rows of `history`; the last is the first of a square matrix.
_SAVED_STATES, _SAVED_INFUSIONS, _PREVIOUS, _PREVIOUS_CHANGE, _LEAP, _MATRIX = range(6)
_MOST_CYCLES, _MOST_LEAPS = 2000, 14
_FARTHEST_LEAP = 1e6  # in cycles; it keeps the matrix regular where an amount is conserved
_FIRST_HORIZON, _LAST_HORIZON = 1e4, 1e13


@in_place
def begin(batch: Batch, index: int, record: Any) -> None:
    """Start a lane toward the steady state that a DOSE or SETTLE record asks for."""
    lane, memory, history, layout = (
        batch.lanes[index],
        batch.memory,
        batch.history[index],
        batch.layout,
    )
    dosed, superposed = record.kind == DOSE, record.steady == 2
    for i in range(len(batch.accumulates)):
        history[_SAVED_STATES, i] = memory[slot.STATES + i, index]
        history[_SAVED_INFUSIONS, i] = memory[layout.infusions + i, index]
    if dosed:
        lane.set_aside = lane.pending if superposed else 0
        set_states(batch, index, slot.INITIAL)
    for i in range(len(batch.accumulates)):
        history[_PREVIOUS, i] = memory[slot.STATES + i, index]
        history[_PREVIOUS_CHANGE, i] = 0.0
        if not superposed:
            history[_SAVED_STATES, i] = memory[slot.STATES + i, index]
        elif not batch.accumulates[i]:
            history[_SAVED_STATES, i] -= memory[slot.STATES + i, index]  # count a baseline once
    lane.origin, lane.cycles, lane.reach, lane.slowest = lane.time, 0, 0.0, 0.0
    lane.probed, lane.leaps, lane.next_leap = -1, 0, len(batch.accumulates)
    if layout.events:
        lane.next_leap = _MOST_CYCLES + 1  # a leap could fire what the cycles never would
    if dosed and record.amount != 0:
        lane.phase, lane.goal = CYCLING, lane.time + record.interval
        queue_dose(batch, index, record)
        return
    lane.phase, lane.goal = SETTLING, lane.time + _FIRST_HORIZON
    if dosed:
        model = batch.scratch[0]
        run(batch, index, slot.FIRST_DOSING + record.target, model)
        for component in range(layout.components):
            given = record.rate if component == 0 else 0.0
            rate = model[4 * component + 2] if record.rate == MODELLED_RATE else given
            memory[layout.infusions + component * layout.states + record.target, index] = rate


@in_place
def _measure(batch: Batch, index: int, dosed: bool) -> tuple[float, float]:
    """The change since the last call in units of the tolerance, and its ratio to the one before."""
    memory, history = batch.memory, batch.history[index]
    size = overlap = earlier = 0.0
    for i in range(len(batch.accumulates)):
        state = memory[slot.STATES + i, index]
        change = 0.0 if dosed and batch.accumulates[i] else state - history[_PREVIOUS, i]
        scale = memory[slot.ATOL, index] * memory[slot.PEAK, index] + memory[
            slot.RTOL, index
        ] * abs(state)
        size = max(size, abs(change) / scale)
        overlap += (change / scale) * (history[_PREVIOUS_CHANGE, i] / scale)
        earlier += (history[_PREVIOUS_CHANGE, i] / scale) ** 2
        history[_PREVIOUS, i], history[_PREVIOUS_CHANGE, i] = state, change
    return size, overlap / earlier if earlier > 0 else math.nan


@in_place
def _finish(batch: Batch, index: int, record: Any) -> None:
    lane, memory, history = batch.lanes[index], batch.memory, batch.history[index]
    for i in range(len(batch.accumulates)):
        infusion = batch.layout.infusions + i
        if record.kind == DOSE and batch.accumulates[i]:
            memory[slot.STATES + i, index] = history[_SAVED_STATES, i]
        elif record.steady == 2:
            memory[slot.STATES + i, index] += history[_SAVED_STATES, i]
        if lane.phase == SETTLING:
            memory[infusion, index] = 0.0
        if record.steady == 2:
            memory[infusion, index] += history[_SAVED_INFUSIONS, i]
    lane.phase, lane.set_aside = FOLLOWING, 0


@in_place
def end_horizon(batch: Batch, index: int, record: Any) -> None:
    """Settled means that a tenfold longer time changed nothing."""
    lane = batch.lanes[index]
    size, _ = _measure(batch, index, record.kind == DOSE)
    horizon = lane.time - lane.origin
    switch_ahead = min(batch.switches[index, 0], lane.next_trigger) < _LAST_HORIZON
    fired, lane.fired = lane.fired, 0
    if size < 1 and horizon > 2 * _FIRST_HORIZON and not (switch_ahead or fired):
        rewind(batch, index)
        lane.settled = record.kind != DOSE  # putting the clock back must trigger nothing
        _finish(batch, index, record)
    elif horizon > _LAST_HORIZON:
        lane.outcome = NO_STEADY_STATE
    else:
        lane.goal = lane.origin + 10 * horizon


@in_place
def end_cycle(batch: Batch, index: int, record: Any) -> None:
    """Repeat the dosing interval until what is left to accumulate is below the tolerance."""
    lane = batch.lanes[index]
    reach = rewind(batch, index)
    lane.reach = max(lane.reach, reach)
    if batch.sums_cycles:
        _begin_sum(batch, index, record)
    elif lane.probed < 0:
        _judge_cycle(batch, index, record)
    else:
        _probe(batch, index)
    # The same first step makes every cycle the same map, which can then have a fixed point.
    batch.memory[slot.OPENING_STEP, index] = 1e-3 * record.interval
    if lane.phase != SUMMING:
        queue_dose(batch, index, record)


@in_place
def _begin_sum(batch: Batch, index: int, record: Any) -> None:
    """In a linear system each cycle changes the states by a matrix times the change before it.

    That holds once all earlier doses that reach into a cycle have been given.
    """
    lane, memory, previous = batch.lanes[index], batch.memory, batch.history[index, _PREVIOUS]
    repeating = lane.cycles * record.interval >= lane.reach
    lane.cycles += 1
    for i in range(len(batch.accumulates)):
        if repeating:
            memory[slot.STATES + i, index] -= previous[i]
        else:
            previous[i] = memory[slot.STATES + i, index]
    if repeating:
        lane.phase = SUMMING
    elif lane.cycles > _MOST_CYCLES:
        lane.outcome = NO_STEADY_STATE


@in_place
def end_sum(batch: Batch, index: int, record: Any) -> None:
    batch.lanes[index].time = batch.lanes[index].origin
    for i in range(len(batch.accumulates)):
        batch.memory[slot.STATES + i, index] += batch.history[index, _PREVIOUS, i]
    _finish(batch, index, record)
    queue_dose(batch, index, record)


@in_place
def _judge_cycle(batch: Batch, index: int, record: Any) -> None:
    lane = batch.lanes[index]
    lane.cycles += 1
    size, ratio = _measure(batch, index, True)
    repeating = (lane.cycles - 2) * record.interval > lane.reach
    if lane.slowest < ratio < 1:
        lane.slowest = ratio
    # A slower mode may hide under the slowest seen. Late on, the integrator's own error is left.
    enough = max(0.01 * (1 - lane.slowest), 1e-2 if lane.leaps == _MOST_LEAPS else 1e-5)
    if repeating and (size < 1e-6 or (ratio < 1 - 1e-9 and size < enough)):
        _finish(batch, index, record)
    elif lane.cycles > _MOST_CYCLES:
        lane.outcome = NO_STEADY_STATE
    elif repeating and ratio > 0.3 and lane.cycles >= lane.next_leap and lane.leaps < _MOST_LEAPS:
        _probe(batch, index)


@in_place
def _probe(batch: Batch, index: int) -> None:
    """Run the last cycle again with each state nudged in turn, for the cycle's Jacobian J."""
    lane, memory, history = batch.lanes[index], batch.memory, batch.history[index]
    size, column = len(batch.accumulates), lane.probed
    for i in range(size if column >= 0 else 0):
        response = memory[slot.STATES + i, index] - history[_PREVIOUS, i]
        slope = 0.0 if batch.accumulates[i] else response / history[_LEAP, column]
        history[_MATRIX + i, column] = (i == column) * (1 + 1 / _FARTHEST_LEAP) - slope
    lane.probed += 1
    if lane.probed == size:
        _leap(batch, index)
        return
    for i in range(size):
        start = history[_PREVIOUS, i] - history[_PREVIOUS_CHANGE, i]
        history[_LEAP, i] = 1e-3 * abs(start) + 1e-6 * memory[slot.PEAK, index]
        memory[slot.STATES + i, index] = start + (i == lane.probed) * history[_LEAP, i]


@in_place
def _leap(batch: Batch, index: int) -> None:
    """Newton's step, (I - J) leap = change: a half-life of 1,000 intervals needs few cycles."""
    lane, history, size = batch.lanes[index], batch.history[index], len(batch.accumulates)
    leap, change = history[_LEAP], history[_PREVIOUS_CHANGE]
    for i in range(size):
        leap[i] = change[i]
    # Without pivoting: a pivot that is not positive means growth, where a leap would mislead.
    stable = True
    for pivot in range(size):
        top = history[_MATRIX + pivot]
        stable &= top[pivot] > 0
        for i in range(size if stable else 0):
            row = history[_MATRIX + i]
            factor = (i != pivot) * row[pivot] / top[pivot]
            for column in range(pivot, size):
                row[column] -= factor * top[column]
            leap[i] -= factor * leap[pivot]
    for i in range(size):
        if stable:
            state = history[_PREVIOUS, i] - change[i] + leap[i] / history[_MATRIX + i, i]
            # An amount stays positive, however curved the model.
            positive = history[_PREVIOUS, i] > 0 > state and i < batch.layout.states
            history[_PREVIOUS, i] = 0.1 * history[_PREVIOUS, i] if positive else state
        batch.memory[slot.STATES + i, index], change[i] = history[_PREVIOUS, i], 0.0
    lane.probed, lane.leaps = -1, lane.leaps + 1
    lane.next_leap = lane.cycles + 3 + lane.leaps**2 // 4
