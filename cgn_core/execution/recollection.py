"""Slow simulations in an analysis's checkpoint, so that even one long step can be resumed."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from cgn_core.models.outcomes import Cause, Simulation
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.storage.journal import Journal

# What is quicker than this to compute again is not worth writing.
_LEAST_SECONDS, _BYTES_A_SECOND = 0.05, 1e6
_ARRAYS = ("prediction", "cause", "sd", "modes")


def simulated(
    journal: Journal, within_step: bool, simulate: Callable[..., Simulation], arguments: Any
) -> Simulation:
    if journal.is_resumed and (noted := journal.recall(fingerprint(arguments), within_step)):
        names, messages = json.loads(noted[0].item())
        return Simulation(
            **dict(zip(names, noted[1:], strict=True)),
            messages={Cause(int(cause)): text for cause, text in messages.items()},
        )
    started = time.perf_counter()
    simulation = simulate(*arguments)
    arrays = {name: part for name in _ARRAYS if (part := getattr(simulation, name)) is not None}
    size = sum(array.nbytes for array in arrays.values())
    if time.perf_counter() - started > max(_LEAST_SECONDS, size / _BYTES_A_SECOND):
        words = np.array(json.dumps([list(arrays), simulation.messages]))
        journal.note(fingerprint(arguments), [words, *arrays.values()], within_step)
    return simulation
