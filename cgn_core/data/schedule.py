"""What happens to each subject and when: the simulator's program."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cgn_core.arrays import Array, Floats, Ints

# Kinds of record. The last three act at once, whatever the clock says.
OBSERVE, DOSE, COVARIATES, RESET, SETTLE, RESTART = range(6)
# A RESTART that the clock runs up to. Events at its time come after it.
CHANGE = -1
MODELLED_RATE, MODELLED_DURATION = -1.0, -2.0

RECORD = np.dtype(
    [
        ("time", "f8"),
        ("amount", "f8"),
        ("rate", "f8"),  # 0 for a bolus, or MODELLED_RATE or MODELLED_DURATION
        ("duration", "f8"),
        ("interval", "f8"),
        ("kind", "i4"),
        ("steady", "i4"),  # NONMEM's SS
        ("target", "i4"),  # the state dosed or the output observed
        ("row", "i4"),  # of the covariates at this record
        ("row_after", "i4"),  # of the covariates until the next record
        ("observation", "i4"),  # position among all observations, in file order
    ]
)


@dataclass(frozen=True)
class Schedule:
    """Records of all subjects, one subject after another. Any with states starts with a RESET."""

    records: Array  # (records,) of RECORD
    starts: Ints  # (subjects + 1,)
    covariates: Floats  # (rows, covariates)
    sources: Ints | None = None  # like `covariates`: the input whose value to take instead, or -1

    @classmethod
    def separate(cls, times: Floats, outputs: Ints, covariates: Floats) -> "Schedule":
        """Every observation as a subject of its own."""
        count = len(times)
        records = np.zeros(count, RECORD)
        records["kind"], records["time"], records["target"] = OBSERVE, times, outputs
        records["row"] = records["row_after"] = records["observation"] = np.arange(count)
        return cls(records, np.arange(count + 1), covariates)

    @property
    def subjects(self) -> int:
        return len(self.starts) - 1

    @property
    def earliest_start(self) -> float:
        return float(self.records["time"][self.starts[:-1]].min())

    @cached_property
    def observation_order(self) -> Ints:
        """The file position of each observation, in the order in which they are simulated."""
        return self.records["observation"][self.records["kind"] == OBSERVE].astype(np.int64)

    @cached_property
    def observation_starts(self) -> Ints:
        """(subjects + 1,): where each subject begins in `observation_order`."""
        return np.append(0, np.cumsum(self.records["kind"] == OBSERVE))[self.starts]


@dataclass(frozen=True)
class Observations:
    """Arrays along the observations, in file order."""

    values: Floats
    subject: Array
    time: Floats
    output: Array
    censored: Ints  # 1: the true value is below `values`; -1: above; 0: measured
    limit: Floats  # the other end of a censored interval, or NaN

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def measured(
        cls,
        values: Floats,
        subject: Array | None = None,
        time: Floats | None = None,
        output: Array | None = None,
    ) -> "Observations":
        count = len(values)
        return cls(
            values,
            np.full(count, "1") if subject is None else subject,
            np.arange(count, dtype=float) if time is None else time,
            np.full(count, "y") if output is None else output,
            np.zeros(count, np.int64),
            np.full(count, np.nan),
        )
