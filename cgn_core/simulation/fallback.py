"""SciPy's LSODA in place of the stepping kernel, for jobs on which that one is stuck."""

import ctypes
import warnings

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.simulation import layout as slot
from cgn_core.simulation.driver import drive
from cgn_core.simulation.lanes import Batch

_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class _DivergedError(Exception):
    pass


def drive_with_lsoda(batch: Batch) -> None:
    """Run a batch of one lane. The same driver handles the doses and switches."""
    from scipy.integrate import ODEintWarning, odeint

    lane = batch.memory[:, 0]
    states = lane[slot.STATES : slot.STATES + len(batch.accumulates)]
    rates = np.empty(len(states))
    kernel = _KERNEL(int(batch.kernels[slot.RATES]))
    addresses = batch.memory.ctypes.data, rates.ctypes.data
    interruptions: list[BaseException] = []

    def right_side(values: Floats, elapsed: float) -> Floats:
        states[:] = values
        lane[slot.STAGE_TIME] = lane[slot.NOW] + elapsed
        kernel(*addresses)
        if not rates.dot(rates) < np.inf:
            raise _DivergedError
        return rates

    def advance(_memory: int, _out: int) -> None:
        lane[slot.STATUS] = slot.STUCK
        if interruptions:
            return
        try:
            states[:] = odeint(
                right_side,
                states.copy(),
                [0.0, lane[slot.SPAN]],
                rtol=max(0.1 * lane[slot.RTOL], 1e-13),
                atol=0.1 * lane[slot.ATOL] * lane[slot.PEAK],
                tcrit=[lane[slot.SPAN]],
                hmax=lane[slot.MAX_STEP] if lane[slot.MAX_STEP] < np.inf else 0.0,
                mxstep=int(min(lane[slot.STEPS_LEFT], 2**30)),
            )[-1]
            lane[slot.STATUS] = slot.ARRIVED if np.isfinite(states).all() else slot.STUCK
        except (ODEintWarning, _DivergedError):
            pass
        except BaseException as interruption:  # ctypes would swallow a Ctrl-C
            interruptions.append(interruption)

    callback = _KERNEL(advance)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", ODEintWarning)
        drive(batch._replace(advance=ctypes.cast(callback, ctypes.c_void_p).value or 0))
    if interruptions:
        raise interruptions[0]
