"""The batched integrator: every lane follows one job's records, and is refilled when it is done.

Lanes share instructions and nothing else, so a job's result does not depend on its neighbours.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cgn_core.compiling import cached, in_place
from cgn_core.data import schedule
from cgn_core.data.schedule import CHANGE, DOSE, OBSERVE, RESET, RESTART, SETTLE
from cgn_core.simulation import events, lanes, steady_state
from cgn_core.simulation import layout as slot
from cgn_core.simulation.lanes import (
    CYCLING,
    DONE,
    FOLLOWING,
    INTEGRATION_FAILED,
    INVALID_VALUE,
    NO_STEADY_STATE,
    SETTLING,
    SUMMING,
    Batch,
    apply_due_changes,
    change_states,
    cross_switch,
    invoke,
    load_covariates,
    queue_dose,
    refresh,
    run,
    set_states,
)

_MOST_SWITCHES = 100_000  # between two records
_CROSSING = 9  # counts as so many more switches, since finding one takes some twenty steps
# Of an interval. The step that suited a vanishingly short one would count as stuck in the next.
_SHORTEST_START = 1e-25
_SMALLEST_SCALE = 1e-200  # below it, tolerances would underflow
_BUILT_IN = (events, lanes, schedule, slot, steady_state)


@in_place
def _take_job(batch: Batch, index: int, job: int) -> None:
    lane, memory = batch.lanes[index], batch.memory
    row, subject = batch.jobs[job, 0], batch.jobs[job, 1]
    lane.job, lane.record, lane.written = job, batch.starts[subject], batch.jobs[job, 2]
    lane.end = batch.starts[subject + 1]
    lane.phase, lane.outcome, lane.row = FOLLOWING, DONE, -1
    lane.time, lane.allowance = 0.0, batch.allowance
    lane.pending = lane.set_aside = lane.stale = lane.has_scale = lane.crossed = 0
    lane.longest_step = batch.longest_steps[subject]
    batch.switches[index, 0] = lane.next_trigger = math.inf
    for column in range(batch.inputs.shape[1]):
        memory[batch.layout.inputs + column, index] = batch.inputs[row, column]
    memory[slot.STEP, index] = memory[slot.OPENING_STEP, index] = 0.0


@in_place
def _act(batch: Batch, index: int, record: Any) -> None:
    lane = batch.lanes[index]
    lane.stops_left = _MOST_SWITCHES
    if record.row != lane.row:
        load_covariates(batch, index, record.row)
    if record.kind == OBSERVE:
        kernel = slot.FIRST_DOSING + batch.layout.states + record.target
        run(batch, index, kernel, batch.results[lane.written])
        lane.written += 1
    elif record.kind in (RESET, RESTART):
        lane.time = record.time
        set_states(batch, index, slot.INITIAL if record.kind == RESET else slot.RESTART_STATES)
    elif batch.layout.states == 0:
        return
    elif record.kind == CHANGE:
        change_states(batch, index, slot.RESTART_STATES)
    elif record.kind == SETTLE or record.steady:
        steady_state.begin(batch, index, record)
    elif record.kind == DOSE:
        queue_dose(batch, index, record)


@in_place
def _launch(batch: Batch, index: int, stop: float) -> None:
    """Hand the lane to the stepping kernel until `stop`."""
    lane, memory = batch.lanes[index], batch.memory
    span = stop - lane.time
    if lane.jumped:
        if not lane.has_scale:
            _take_scale(batch, index, span)
        for i in range(len(batch.accumulates)):
            size = min(abs(memory[slot.STATES + i, index]), memory[slot.CEILING, index])
            memory[slot.PEAK, index] = max(memory[slot.PEAK, index], size)
        memory[slot.STEP, index] = memory[slot.OPENING_STEP, index] or 1e-3 * span
        memory[slot.OPENING_STEP, index] = 0.0
        lane.jumped = 0
    lane.stop = stop
    memory[slot.NOW, index], memory[slot.SPAN, index] = lane.time, span
    memory[slot.SUMMING, index], memory[slot.STATUS, index] = lane.phase == SUMMING, slot.RUNNING
    if batch.is_exact:
        return
    memory[slot.ELAPSED, index], memory[slot.GROWTH, index] = 0.0, 4.0
    memory[slot.STEP, index] = max(memory[slot.STEP, index], _SHORTEST_START * span)
    memory[slot.MAX_STEP, index] = math.inf if lane.phase == SETTLING else lane.longest_step
    steps = min(batch.max_steps + span / memory[slot.MAX_STEP, index], lane.allowance)
    memory[slot.STEPS_LEFT, index] = steps
    lane.allowance -= steps


@in_place
def _take_scale(batch: Batch, index: int, span: float) -> None:
    """From the first states or rates that are not zero: the size of things, and a first step."""
    lane, memory, rates = batch.lanes[index], batch.memory, batch.scratch[0]
    run(batch, index, slot.RATES, rates)
    size = speed = 0.0
    for i in range(batch.layout.states):
        size += abs(memory[slot.STATES + i, index])
        speed += abs(rates[i])
    scale = size / batch.layout.states
    if not size + speed < math.inf or 0 < scale < _SMALLEST_SCALE:
        lane.outcome = INVALID_VALUE
    # A rate that depends on time may only be the far tail of a pulse.
    if size == 0 and lane.longest_step == math.inf and speed * span > _SMALLEST_SCALE:
        scale = 1e-6 * speed * span
    lane.has_scale = scale > 0
    memory[slot.PEAK, index] = min(scale, memory[slot.CEILING, index]) if scale > 0 else 1e-12
    # A small part of the time in which the states would change completely.
    first = max(min(0.02 * size / speed, span), 1e-9 * span) if size > 0 else 1e-4 * span
    memory[slot.OPENING_STEP, index] = first


@in_place
def _looks_at_triggers(lane: Any, record: Any) -> bool:
    """Not at a steady state, whose clock was put back, nor ahead of a change at this very time."""
    return not (lane.settled or (record.kind == CHANGE and lane.goal <= lane.time))


@in_place
def _proceed(batch: Batch, index: int) -> bool:
    """Act on all that is due. True if the lane must now be integrated, False if its job ended."""
    lane, states = batch.lanes[index], batch.layout.states
    while lane.outcome == DONE and lane.record < lane.end:
        record = batch.records[lane.record]
        if lane.phase == FOLLOWING:
            lane.goal = lane.time if record.kind >= RESET else record.time
        if states and lane.phase != SUMMING:
            if batch.layout.events and _looks_at_triggers(lane, record):
                events.fire_due(batch, index)
                if lane.outcome != DONE:
                    return False
            if lane.stale:
                refresh(batch, index)
            elif batch.switches[index, 0] <= lane.time:
                cross_switch(batch, index)
            next_jump, pending = lane.next_trigger, lane.pending
            if pending:
                next_jump = min(next_jump, apply_due_changes(batch, index))
                if batch.layout.events and lane.pending < pending:
                    continue  # the dose may trigger one
            if lane.goal > lane.time:
                lane.stops_left -= 1
                if lane.stops_left < 0:
                    lane.outcome = INVALID_VALUE if lane.phase == FOLLOWING else NO_STEADY_STATE
                _launch(batch, index, min(lane.goal, next_jump, batch.switches[index, 0]))
                return bool(lane.outcome == DONE)
        lane.time = lane.goal
        if lane.phase == FOLLOWING:
            _act(batch, index, record)
        elif lane.phase == CYCLING:
            steady_state.end_cycle(batch, index, record)
            if lane.phase == SUMMING:
                _launch(batch, index, lane.goal)
                return bool(lane.outcome == DONE)
        elif lane.phase == SUMMING:
            steady_state.end_sum(batch, index, record)
        else:
            steady_state.end_horizon(batch, index, record)
        if lane.phase == FOLLOWING:
            lane.record += 1
            if record.row_after != lane.row:
                load_covariates(batch, index, record.row_after)
    return False


@cached(*(Path(str(part.__file__)) for part in _BUILT_IN), _nrt=False)
def drive(batch: Batch) -> None:
    """Fill `results` and `outcomes`. Once a job fails, no more of its row are begun."""
    memory, next_job = batch.memory, 0
    address = np.int64(memory.ctypes.data)
    while True:
        running = 0
        for index in range(len(batch.lanes)):
            lane, status = batch.lanes[index], memory[slot.STATUS, index]
            busy, has_job = status == slot.RUNNING, status != slot.IDLE
            if status == slot.STUCK:
                lane.outcome = INTEGRATION_FAILED
            elif has_job and not busy:
                if status == slot.CROSSED:
                    lane.stop = min(lane.time + memory[slot.ELAPSED, index], lane.stop)
                    lane.crossed, lane.stops_left = 1, lane.stops_left - _CROSSING
                lane.time = lane.stop
                lane.allowance += memory[slot.STEPS_LEFT, index]
            # `_proceed` is called in one place, as each call is a copy to compile.
            while not busy and (has_job or next_job < len(batch.jobs)):
                if not has_job:
                    _take_job(batch, index, next_job)
                    next_job += 1
                busy, has_job = _proceed(batch, index), False
                if busy:
                    break
                batch.outcomes[lane.job] = lane.outcome
                row = batch.jobs[lane.job, 0] if lane.outcome != DONE else -1
                while next_job < len(batch.jobs) and batch.jobs[next_job, 0] == row:
                    batch.outcomes[next_job] = lane.outcome
                    next_job += 1
            if not busy:
                memory[slot.STATUS, index] = slot.IDLE
            running += busy
        if not running:
            return
        invoke(batch.advance, address, address)
