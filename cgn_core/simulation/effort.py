"""How hard to try on a point where the integrator is stuck."""

import math
from typing import NamedTuple


class Attempt(NamedTuple):
    """Factors on a problem's `ode` options."""

    rtol: float = 1.0
    atol: float = 1.0
    max_steps: float = 1.0


class Effort(NamedTuple):
    attempts: tuple[Attempt, ...]  # each is made only where those before it were stuck
    steps: float = math.inf  # the most for one subject in one attempt


# Most stuck points that have a solution are held up by rounding errors in their rates, which exceed
# the tolerance. Only then does a looser tolerance save nine steps in ten: on a solution that is
# merely long it would save half, so such a solution is never returned less accurate than was asked.
_PAST_ROUNDING = Attempt(rtol=30.0, atol=30.0, max_steps=0.1)

ORDINARY = Effort((Attempt(), _PAST_ROUNDING))
# For a point that a conclusion rests on. A hopeless one costs ten times as much.
THOROUGH = Effort((*ORDINARY.attempts, Attempt(max_steps=10.0)))
# To check an answer. It follows states that are far smaller than the others, if it can.
EXACTING = Effort(tuple(Attempt(0.03, atol, 10.0) for atol in (1e-15, 1e-9, 1e-3)))
# To check that in turn; and for a second opinion where it is stuck.
FINEST = Effort(tuple(Attempt(0.01, atol, 10.0) for atol in (1e-21, 1e-12)))
CRUDER = Effort((Attempt(3.0, 3.0), Attempt(100.0, 100.0)))


def at_most(steps: float, looser: float = 1.0) -> Effort:
    """For a guess that is not worth waiting for.

    Only the relative tolerance is made `looser`: a state that is let fall below the absolute one
    may turn negative, and change the solution altogether.
    """
    return Effort((Attempt(rtol=looser),), steps)
