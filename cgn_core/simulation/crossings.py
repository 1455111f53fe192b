"""The part of the stepping kernel that stops a lane where a trigger's comparison changes.

A step that ends on the other side is not taken. The lane tries shorter steps from the same point,
by false position, until the crossing is bracketed to rounding. So the event lies on the method's
own solution, moves smoothly with the parameters, and owes nothing to other lanes.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from sympy import Expr

from cgn_core.models.triggers import Watch
from cgn_core.simulation import layout as slot
from cgn_core.simulation.emitter import Emitter
from cgn_core.simulation.ir import Kernel, Value

# The bracket's last width, relative to the time and to the compared values. The lane stops that
# far beyond it: rounding cannot take it back, and crossings that only rounding parts coincide.
_OF_TIME, _OF_VALUES = 1e-13, 1e-14
_SECANT_TRIES = 4  # later ones alternate with bisection, for jumps and grazing
# The first step after an event, in those widths. It must be short enough to see the trigger turn
# false again, as when a ball leaves the floor.
_FIRST_STEP = 100.0


class _Slots(NamedTuple):
    """Of one watch. A gap is left - right."""

    side: int  # since the last stop
    near: int  # the gap at the bracket's start
    far: int  # at its end; NaN if this watch has not crossed there
    crossed: int  # this and the next two are of the step just tried
    gap: int
    size: int  # of all that the gap is computed from


class Verdict(NamedTuple):
    """Lanes, after a step."""

    accepted: Any
    searching: Any  # the step's length was not the controller's choice, or will not be next time
    found: Any


class Crossings:
    def __init__(self, watches: Sequence[Watch], first: int) -> None:
        self._watches = watches
        # `trial` is the next step to try, or 0 if there is no bracket.
        self._trial, self._low, self._high, self._width, self._tries = range(first, first + 5)
        count, first = len(_Slots._fields), self._tries + 1
        self.end = first + count * len(watches)
        self._slots = [_Slots(*range(i, i + count)) for i in range(first, self.end, count)]

    def note_sides(self, kernel: Kernel, emit: Emitter) -> None:
        """At a stop. It and `emit_look` need strict kernels, so that they agree to the bit."""
        kernel.store(self._trial, 0.0)
        for watch, slots in zip(self._watches, self._slots, strict=True):
            kernel.store(slots.side, emit(watch.side))
            kernel.store(slots.near, emit(watch.left) - emit(watch.right))

    def hold_sides(self, emit: Emitter) -> None:
        """Within a step they are as they were at the last stop."""
        for watch, slots in zip(self._watches, self._slots, strict=True):
            emit.assume(watch.side, emit.kernel.load(slots.side))

    def emit_look(self, kernel: Kernel, emit: Emitter, terms: Sequence[Sequence[Expr]]) -> None:
        """At the end of a step. Each watch's `terms` tell how far rounding can move its gap."""
        for watch, slots, parts in zip(self._watches, self._slots, terms, strict=True):
            crossed = kernel.compare("!=", emit(watch.side), kernel.load(slots.side))
            kernel.store(slots.crossed, kernel.select(crossed, 1.0, 0.0))
            kernel.store(slots.gap, emit(watch.left) - emit(watch.right))
            size = reduce(operator.add, (abs(emit(part)) for part in parts))
            kernel.store(slots.size, kernel.select(kernel.compare("<", size, math.inf), size, 0.0))
        kernel.end()

    def aim(self, kernel: Kernel, step: Value, last: Any, remaining: Value) -> tuple[Value, Any]:
        """The controller's step and whether it is the last, replaced where there is a bracket."""
        trial = kernel.load(self._trial)
        bracketed = kernel.compare(">", trial, 0.0)
        return (
            kernel.select(bracketed, kernel.minimum(trial, remaining), step),
            kernel.builder.select(bracketed, kernel.compare(">=", trial, remaining), last),
        )

    def judge(self, kernel: Kernel, step: Value, sound: Any) -> Verdict:
        """After the look. A step that is not `sound` gives up its bracket."""
        builder, load, select = kernel.builder, kernel.load, kernel.select
        both, no = builder.and_, builder.not_
        bracketed = kernel.compare(">", load(self._trial), 0.0)
        closing = both(bracketed, kernel.compare(">", load(self._trial), load(self._high)))
        count = reduce(operator.add, (load(slots.crossed) for slots in self._slots))
        crossed = kernel.compare(">", count, 0.0)
        going_on = both(sound, builder.select(bracketed, no(closing), crossed))

        short = both(sound, no(crossed))
        for slots in self._slots:
            far = select(kernel.compare(">", load(slots.crossed), 0.0), load(slots.gap), math.nan)
            kernel.store(slots.far, select(crossed, far, load(slots.far)))
            kernel.store(slots.near, select(short, load(slots.gap), load(slots.near)))
        kernel.store(self._low, select(bracketed, select(crossed, load(self._low), step), 0.0))
        kernel.store(self._high, select(crossed, step, load(self._high)))
        kernel.store(self._tries, select(bracketed, load(self._tries) + 1.0, 0.0))

        share, blur = self._earliest(kernel)
        clock = abs(load(slot.NOW)) + load(slot.ELAPSED) + step
        width = kernel.minimum(kernel.maximum(blur * step * _OF_VALUES, clock * _OF_TIME), step)
        kernel.store(self._width, select(bracketed, load(self._width), width))
        kernel.store(self._trial, select(going_on, self._next_trial(kernel, share), 0.0))

        found = both(sound, closing)
        opening = select(found, load(self._width) * _FIRST_STEP, load(slot.OPENING_STEP))
        kernel.store(slot.OPENING_STEP, opening)
        return Verdict(both(sound, no(going_on)), builder.or_(going_on, found), found)

    def _earliest(self, kernel: Kernel) -> tuple[Value, Value]:
        """The share of the bracket before the first crossing, and that gap's size by its change."""
        share, blur = kernel.constant(math.inf), kernel.constant(0)
        for slots in self._slots:
            change = kernel.load(slots.near) - kernel.load(slots.far)
            own = kernel.load(slots.near) / change
            earlier = kernel.builder.and_(
                kernel.compare(">=", own, 0.0), kernel.compare("<", own, share)
            )
            share = kernel.select(earlier, own, share)
            blur = kernel.select(earlier, kernel.load(slots.size) / abs(change), blur)
        return kernel.select(kernel.compare("<=", share, 1.0), share, 0.5), blur

    def _next_trial(self, kernel: Kernel, share: Value) -> Value:
        low, high, width, tries = map(
            kernel.load, (self._low, self._high, self._width, self._tries)
        )
        is_even = kernel.compare("==", kernel.intrinsic("floor", tries * 0.5) * 2.0, tries)
        bisects = kernel.builder.and_(is_even, kernel.compare(">=", tries, _SECANT_TRIES))
        guess = low + (high - low) * kernel.select(bisects, 0.5, share)
        # Kept off the ends, so that a guess that has converged from one side closes the bracket.
        inside = kernel.minimum(kernel.maximum(guess, low + width * 0.5), high - width * 0.5)
        return kernel.select(kernel.compare("<=", high - low, width), high + width, inside)
