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
    Batch,
    queue_dose,
    rewind,
    run,
    set_states,
)

# Rows of `history`.
_SAVED_STATES, _SAVED_INFUSIONS, _PREVIOUS, _PREVIOUS_CHANGE = range(4)
_MOST_CYCLES = 2000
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
    if size < 1 and horizon > 2 * _FIRST_HORIZON:
        rewind(batch, index)
        _finish(batch, index, record)
    elif horizon > _LAST_HORIZON:
        lane.outcome = NO_STEADY_STATE
    else:
        lane.goal = lane.origin + 10 * horizon


@in_place
def end_cycle(batch: Batch, index: int, record: Any) -> None:
    """Repeat the dosing interval until what is left to accumulate is below the tolerance."""
    lane, memory, history = batch.lanes[index], batch.memory, batch.history[index]
    reach = rewind(batch, index)
    lane.reach = max(lane.reach, reach)
    lane.cycles += 1
    size, ratio = _measure(batch, index, True)
    repeating = (lane.cycles - 2) * record.interval > lane.reach
    if lane.slowest < ratio < 1:
        lane.slowest = ratio
    # Late on, what still changes is the integrator's own error.
    enough = max(1 - lane.slowest, 1e-2 if lane.cycles > _MOST_CYCLES // 2 else 1e-5)
    if repeating and (size < 1e-6 or (ratio < 1 - 1e-9 and size < enough)):
        _finish(batch, index, record)
    elif lane.cycles > _MOST_CYCLES:
        lane.outcome = NO_STEADY_STATE
    elif repeating and lane.cycles % 4 == 0 and 0 < ratio < 1:
        # Aitken's extrapolation: a half-life of a thousand intervals needs no thousand cycles.
        ahead = min(ratio / (1 - ratio), 1e4)
        for i in range(len(batch.accumulates)):
            memory[slot.STATES + i, index] += ahead * history[_PREVIOUS_CHANGE, i]
            history[_PREVIOUS, i] = memory[slot.STATES + i, index]
            history[_PREVIOUS_CHANGE, i] = 0.0
    # The same first step makes every cycle the same map, which can then have a fixed point.
    memory[slot.OPENING_STEP, index] = 1e-3 * record.interval
    queue_dose(batch, index, record)
