"""What a model gives back for a batch of points, and why a point may have failed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from cgn_core.arrays import Floats, Ints


class Cause(IntEnum):
    """The lower-case names are part of the store's format."""

    NONE = 0
    INTEGRATION = 1
    INVALID_VALUE = 2
    NO_STEADY_STATE = 3
    NOT_FINITE = 4
    CONSTRAINT = 5
    RAISED = 6
    WRONG_SHAPE = 7
    TIMED_OUT = 8
    CRASHED = 9


EXPLANATIONS = {
    Cause.INTEGRATION: "the ODEs could not be integrated; the solution may blow up",
    Cause.INVALID_VALUE: "a rate, initial value, lag or infusion is not a valid number, or events "
    "pile up without end or tie in priority",
    Cause.NO_STEADY_STATE: "no steady state was reached",
    Cause.NOT_FINITE: "a residual is not finite; look for a division by zero, the logarithm of a "
    "prediction that is not positive, or an sd that is not positive",
    Cause.CONSTRAINT: "a constraint is not met",
    Cause.RAISED: "the model raised an error",
    Cause.WRONG_SHAPE: "the model did not return one number per observation",
    Cause.TIMED_OUT: "the model ran past its time-out",
    Cause.CRASHED: "the model's process died",
}


@dataclass
class Simulation:
    prediction: Floats  # (points, observations)
    cause: Ints  # (points,)
    sd: Floats | None = None  # like `prediction`
    modes: Floats | None = None  # (points, any): a population's terms at its subjects' modes
    messages: dict[Cause, str] = field(default_factory=dict)  # the first of each kind

    @classmethod
    def empty(cls, points: int, observations: int) -> "Simulation":
        return cls(np.full((points, observations), np.nan), np.zeros(points, np.int64))

    @classmethod
    def join(cls, parts: Sequence["Simulation"]) -> "Simulation":
        if len(parts) == 1:
            return parts[0]
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("prediction", "cause", "sd", "modes")
            if getattr(parts[0], name) is not None
        }
        messages = {
            cause: text for part in reversed(parts) for cause, text in part.messages.items()
        }
        return cls(**arrays, messages=messages)

    def fail(self, point: int, cause: Cause, message: str) -> None:
        self.cause[point] = cause
        self.messages.setdefault(cause, message[:500])
