"""Simulate many rows of inputs on one schedule."""

from dataclasses import dataclass, replace

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.data.schedule import DOSE, Schedule
from cgn_core.simulation import layout as slot
from cgn_core.simulation.driver import drive
from cgn_core.simulation.effort import ORDINARY, Attempt, Effort
from cgn_core.simulation.lanes import DONE, INTEGRATION_FAILED, LANE, Batch
from cgn_core.simulation.layout import Program
from cgn_core.simulation.machine_code import compile_kernels
from cgn_core.simulation.options import OdeOptions

# Where time appears in the rates, no step is longer than this part of a subject's time span, so
# that a smooth pulse is not stepped over.
_LONGEST_SHARE = 0.01
_LOOSEST = 1e-3  # no attempt loosens the relative tolerance beyond this
_WAITING_AN_EVENT = 100  # how often an event may be triggered again before its turn comes


@dataclass(frozen=True)
class Simulator:
    program: Program
    schedule: Schedule
    options: OdeOptions
    effort: Effort = ORDINARY

    def with_tolerance(self, rtol: float) -> "Simulator":
        """The same at another relative tolerance and no other; the absolute one moves with it."""
        atol = self.options.atol * rtol / self.options.rtol
        # The method is of order 5, so the same solution takes this many more steps.
        steps = round(self.options.max_steps * max(1.0, self.options.rtol / rtol) ** (1 / 5))
        attempts = tuple(attempt for attempt in self.effort.attempts if attempt.rtol == 1)
        return replace(
            self,
            options=self.options.model_copy(
                update={"rtol": rtol, "atol": atol, "max_steps": steps}
            ),
            effort=self.effort._replace(attempts=attempts),
        )

    def simulate(self, inputs: Floats) -> tuple[Floats, Ints]:
        """(rows, inputs) -> (rows, observations in file order, columns), and each row's outcome."""
        rows, subjects = len(inputs), self.schedule.subjects
        results, outcomes = self.simulate_jobs(
            inputs, np.repeat(np.arange(rows), subjects), np.tile(np.arange(subjects), rows)
        )
        order = np.argsort(self.schedule.observation_order)
        results = results.reshape(rows, len(order), self.program.layout.columns)
        return results[:, order], outcomes[::subjects]

    def simulate_jobs(self, inputs: Floats, rows: Ints, subjects: Ints) -> tuple[Floats, Ints]:
        """Each job's observations in turn, (observations, columns), and each job's outcome.

        Jobs of one row must be consecutive. They fail together, for the cause of the first.
        """
        counts = np.diff(self.schedule.observation_starts)[subjects]
        jobs = np.column_stack([rows, subjects, np.cumsum(counts) - counts]).astype(np.int64)
        results = np.empty((counts.sum(), self.program.layout.columns))
        inputs = np.array(inputs, np.float64, order="C")
        outcomes = np.full(len(jobs), INTEGRATION_FAILED)
        # The exact step gives up where rounding would spoil it, and the integrator takes over.
        exactly = [None] * (self.program.is_linear and self.options.exact)
        for attempt in (*exactly, *self.effort.attempts):
            if (stuck := outcomes == INTEGRATION_FAILED).any():
                batch = self._batch(inputs, jobs[stuck], results, attempt)
                drive(batch)
                outcomes[stuck] = _shared_by_rows(batch.outcomes, rows[stuck])
        if outcomes.any():
            results[np.repeat(outcomes != DONE, counts)] = np.nan
        return results, outcomes

    def _longest_steps(self) -> Floats:
        schedule = self.schedule
        if self.options.max_step or self.program.autonomous:
            return np.full(schedule.subjects, self.options.max_step or np.inf)
        times, starts = schedule.records["time"], schedule.starts[:-1]
        spans = np.maximum.reduceat(times, starts) - np.minimum.reduceat(times, starts)
        return np.where(spans > 0, _LONGEST_SHARE * spans, np.inf)

    def _batch(self, inputs: Floats, jobs: Ints, results: Floats, attempt: Attempt | None) -> Batch:
        """Without an `attempt` of the integrator, it is solved exactly."""
        exactly, attempt = attempt is None, attempt or Attempt()
        program, schedule, layout = self.program, self.schedule, self.program.layout
        code = compile_kernels(program.source, program.scalar_kernels)
        lanes = layout.lanes
        memory = _aligned_zeros(layout.slots, lanes)
        memory[slot.RTOL] = min(self.options.rtol * attempt.rtol, max(self.options.rtol, _LOOSEST))
        memory[slot.ATOL] = self.options.atol * attempt.atol
        memory[[slot.SPAN, slot.STEP, slot.MAX_STEP, slot.PEAK]] = 1.0  # keeps idle lanes finite
        amounts = schedule.records["amount"]
        memory[slot.CEILING] = amounts.min(initial=1.0, where=amounts > 0)
        doses = int(np.count_nonzero(schedule.records["kind"] == DOSE))
        capacity = 2 * min(doses, 10_000) + (1000 if schedule.records["steady"].any() else 2)
        states = layout.states * layout.components
        infused = schedule.records["rate"].any() or schedule.records["duration"].any()
        # Copies, because Numba compiles anew for the read-only arrays that Dask may deliver.
        return Batch(
            layout=layout,
            advance=int(code.scalar_kernels[-1 if infused else -2]) if exactly else code.advance,
            is_exact=exactly,
            sums_cycles=exactly and not program.has_switches,
            kernels=code.scalar_kernels,
            drives_rates=program.drives_rates.copy(),
            accumulates=program.accumulates.copy(),
            event_rules=program.event_rules.copy(),
            records=np.require(schedule.records, requirements=["C", "W", "A"]),
            starts=np.array(schedule.starts, np.int64),
            covariates=np.require(schedule.covariates, np.float64, ["C", "W", "A"]),
            sources=np.array(
                np.empty((0, 0)) if schedule.sources is None else schedule.sources, np.int64
            ),
            longest_steps=self._longest_steps(),
            max_steps=float(self.options.max_steps * attempt.max_steps),
            allowance=float(self.effort.steps),
            inputs=inputs,
            jobs=jobs,
            results=results,
            outcomes=np.zeros(len(jobs), np.int64),
            memory=memory,
            lanes=np.zeros(lanes, LANE),
            pending=np.empty((lanes, capacity, 2 + 2 * layout.components)),
            switches=np.zeros((lanes, layout.components)),
            history=np.zeros((lanes, 5 + states * schedule.records["steady"].any(), states)),
            marks=np.zeros((lanes, 3, layout.events)),
            queue=np.zeros((_WAITING_AN_EVENT * layout.events, 1 + layout.kept)),
            scratch=np.zeros((3, max(states, 4 * layout.components, 1 + 3 * layout.events))),
        )


def _shared_by_rows(outcomes: Ints, rows: Ints) -> Ints:
    failed = np.flatnonzero(outcomes)
    if not len(failed):
        return outcomes
    failed_rows, first = np.unique(rows[failed], return_index=True)
    by_row = np.zeros(rows.max() + 1, np.int64)
    by_row[failed_rows] = outcomes[failed[first]]
    return by_row[rows]


def _aligned_zeros(slots: int, lanes: int) -> Floats:
    """A vector load that straddles two cache lines costs double."""
    buffer = np.zeros(slots * lanes + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + slots * lanes].reshape(slots, lanes)
