"""The workspace shared by the generated kernels and the driver: `memory[slot, lane]`."""

from dataclasses import dataclass
from typing import NamedTuple

from cgn_core.arrays import Mask

(
    NOW,  # the time at which the current interval starts
    ELAPSED,  # kept apart from NOW so that short steps late in a run are not rounded away
    SPAN,
    STEP,
    OPENING_STEP,  # the step that worked after the last discontinuity
    GROWTH,  # the largest factor by which the next step may grow
    MAX_STEP,
    STEPS_LEFT,
    RTOL,
    ATOL,
    PEAK,  # the largest state so far, up to CEILING; it scales ATOL for tiny units
    CEILING,  # 1, or the smallest dose if that is less
    APPROACH,  # above 1 if the step comes upon a condition's threshold too fast
    STATUS,
    STAGE_TIME,
    STAGE_SHIFT,  # 1 / (gamma * step)
    SUMMING,  # 1 if the states are to be summed over ever more intervals, for a steady state
    STATES,
) = range(18)

IDLE, RUNNING, ARRIVED, STUCK, CROSSED = 0.0, 1.0, 2.0, 3.0, 4.0

# Positions in the table of scalar kernels; the dosing kernels follow, the outputs, the events.
INITIAL, RESTART_STATES, SEGMENT, RATES, FIRST_DOSING = range(5)

# Columns of the events' rules; the last is the first of a square matrix.
TRUE_BEFORE_START, STARTS_AGAIN, PERSISTENT, RIVALS = range(4)
# What a lane remembers of each event. FIRED_AT is of a firing that left its trigger true.
WAS_TRUE, STAYS_TRUE, FIRED_AT = range(3)


class Layout(NamedTuple):
    """First slots and sizes. States come as `components` blocks: values, then sensitivities."""

    states: int  # in one block
    components: int
    infusions: int
    inputs: int
    covariates: int
    events: int
    event_kernels: int  # the position of the first
    kept: int  # the most values that an event keeps while it waits
    columns: int  # of one output
    slots: int
    lanes: int


@dataclass(frozen=True)
class Program:
    """What the driver needs to simulate a system. It can be pickled and compiled anywhere."""

    source: str
    scalar_kernels: tuple[str, ...]  # in the order of the driver's table
    layout: Layout
    drives_rates: Mask  # (covariates,)
    accumulates: Mask  # (all states,): no rate depends on it, so it need not reach a steady state
    event_rules: Mask
    autonomous: bool
    is_linear: bool  # then `scalar_kernels` ends with exact stepping kernels: plain, and infused
    has_switches: bool
