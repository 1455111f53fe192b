"""Events at one instant, in SBML's order. Compiled by Numba.

An event joins a queue when its trigger turns true. The one of highest priority is executed, and
all triggers are looked at again, until the queue is empty. Without priorities the queue's own
order holds.
"""

import math

from cgn_core.compiling import in_place
from cgn_core.simulation import layout as slot
from cgn_core.simulation.lanes import DONE, INVALID_VALUE, Batch, run

# Where the triggers' kernel puts an event's values, after the time of the next switch.
_NOW, _AFTERWARDS, _PRIORITY = range(1, 4)
_MOST_EXECUTIONS = 10_000  # at one instant; more is a cascade that never ends
_SOON, _SOON_AFTER_ZERO = 1e-13, 1e-50
# Of the time. Closer firings are piling up, as a ball's last bounces do. If it takes time for the
# trigger to turn false between them, that would soon be too brief to be seen.
_CLOSEST_FIRINGS = 1e-9


@in_place
def fire_due(batch: Batch, index: int) -> None:
    """Execute all that is triggered now, and note when the triggers must next be looked at."""
    lane, marks, found = batch.lanes[index], batch.marks[index], batch.scratch[1]
    if lane.time != lane.looked:
        for event in range(batch.layout.events):
            marks[slot.WAS_TRUE, event] *= marks[slot.STAYS_TRUE, event]
    lane.looked = lane.time
    lane.stale |= lane.next_trigger <= lane.time
    waiting = executed = 0
    while True:
        run(batch, index, batch.layout.event_kernels, found)
        waiting = _update_queue(batch, index, waiting)
        if not waiting or lane.outcome != DONE:
            break
        _execute(batch, index, _first_in_line(batch, index, waiting), waiting)
        waiting -= 1
        executed += 1
        if executed > _MOST_EXECUTIONS:
            lane.outcome = INVALID_VALUE
    lane.next_trigger, lane.crossed = found[0], 0
    for event in range(batch.layout.events):
        marks[slot.STAYS_TRUE, event] = found[3 * event + _AFTERWARDS]
        if executed and marks[slot.FIRED_AT, event] == lane.time and not found[3 * event + _NOW]:
            marks[slot.FIRED_AT, event] = -math.inf
        if found[3 * event + _AFTERWARDS] > found[3 * event + _NOW]:
            # `time > 5` turns true a moment after 5, so look again then.
            soon = lane.time + abs(lane.time) * _SOON + _SOON_AFTER_ZERO
            lane.next_trigger = min(lane.next_trigger, soon)


@in_place
def _update_queue(batch: Batch, index: int, waiting: int) -> int:
    """Gives the queue's new length. A row is an event, and the values that it keeps."""
    marks, found, queue = batch.marks[index], batch.scratch[1], batch.queue
    for position in range(waiting - 1, -1, -1):
        event = int(queue[position, 0])
        if not (found[3 * event + _NOW] or batch.event_rules[event, slot.PERSISTENT]):
            _remove(batch, position, waiting)
            waiting -= 1
    for event in range(batch.layout.events):
        if found[3 * event + _NOW] > marks[slot.WAS_TRUE, event]:
            if waiting == len(queue):
                batch.lanes[index].outcome = INVALID_VALUE
                break
            queue[waiting, 0] = event
            run(batch, index, batch.layout.event_kernels + 1 + 2 * event, queue[waiting, 1:])
            waiting += 1
        marks[slot.WAS_TRUE, event] = found[3 * event + _NOW]
    return waiting


@in_place
def _first_in_line(batch: Batch, index: int, waiting: int) -> int:
    """The job fails if only drawing lots could decide."""
    found, queue = batch.scratch[1], batch.queue
    first, highest = 0, -math.inf
    for position in range(waiting):
        priority = found[3 * int(queue[position, 0]) + _PRIORITY]
        if priority > highest:
            first, highest = position, priority
    for position in range(waiting):
        event = int(queue[position, 0])
        is_rival = batch.event_rules[int(queue[first, 0]), slot.RIVALS + event]
        if is_rival and not found[3 * event + _PRIORITY] < highest:
            batch.lanes[index].outcome = INVALID_VALUE
    return first


@in_place
def _execute(batch: Batch, index: int, position: int, waiting: int) -> None:
    lane, marks, event = batch.lanes[index], batch.marks[index], int(batch.queue[position, 0])
    run(batch, index, batch.layout.event_kernels + 2 + 2 * event, batch.queue[position, 1:])
    _remove(batch, position, waiting)
    since = lane.time - marks[slot.FIRED_AT, event]
    if lane.crossed and 0 < since < _CLOSEST_FIRINGS * abs(lane.time):
        lane.outcome = INVALID_VALUE
    marks[slot.FIRED_AT, event] = lane.time
    lane.stale = lane.fired = 1


@in_place
def _remove(batch: Batch, position: int, waiting: int) -> None:
    for row in range(position + 1, waiting):
        for column in range(batch.queue.shape[1]):
            batch.queue[row - 1, column] = batch.queue[row, column]
