"""The real experiment, with every output also observed at many more times."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from cgn_core.analysis.structure.arms import Arm, Reading, representative_arms, routes, some
from cgn_core.analysis.structure.conditions import row_kinds
from cgn_core.analysis.structure.flatness import TOLERANCE, Slopes, jittered, slopes_at
from cgn_core.analysis.subjects import compiled_of
from cgn_core.arrays import Floats, Ints
from cgn_core.data.schedule import CHANGE, DOSE
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.problem import Problem
from cgn_core.problems.sampling import Samples, resampled
from cgn_core.problems.symbolic import Symbolic
from cgn_core.simulation.effort import at_most

_POINTS = 8
_NEARNESS = (0.3, 0.03, 0.003)  # shares of the usual jitter
_EFFORT = at_most(20_000)  # a point that needs more is passed over, as any other will do
_ARMS_OF_A_KIND = 8  # or one for each parameter, as each may have a covariate of its own
_TIMES, _TIMES_A_PARAMETER = 40, 4  # for each arm and output
_FEWEST_TIMES = 16  # between two doses; of many such intervals only some are sampled
_INTERVALS_OF_A_KIND = 3
_EARLIEST = 1e-4  # of an interval
_SMALLEST_VALUE = 1e-3  # of a curve's largest; the integrator's error is not relative below it


class _OutOfTimeError(Exception):
    pass


def points_in_range(parameters: Parameters) -> Iterator[Floats]:
    """Yield points near the start values and then further into the range, always the same."""
    rng = np.random.default_rng(0)
    start, (low, high) = parameters.to_scaled(parameters.nominal), parameters.scaled_range
    start = np.where(np.isfinite(start), start, low)
    for index in range(_POINTS):
        # Toward the start values, as the corners of a generous range give degenerate models.
        yield jittered(parameters, start + index / _POINTS * (rng.uniform(low, high) - start), rng)


def points_near(parameters: Parameters, fits: Floats) -> Iterator[Floats]:
    """Yield points so close to each fit that what acts there still does, always the same."""
    rng = np.random.default_rng(0)
    for z in fits:
        for share in _NEARNESS:
            yield z + share * (jittered(parameters, z, rng) - z)


def dense_slopes(
    problem: Problem, symbolic: Symbolic, effects: Floats, points: Iterable[Floats], deadline: float
) -> Iterator[Slopes]:
    """Yield the slopes at each of the `points` that can be simulated before the deadline."""
    parameters = problem.parameters
    count = len(symbolic.inputs) - len(symbolic.constants)
    arms, are_all = representative_arms(symbolic, max(_ARMS_OF_A_KIND, count))
    kinds = row_kinds(symbolic, list(symbolic.system.rates.values()))
    wanted = [
        Samples(arm.stretch, reading.output, times, reading.row)
        for arm in arms
        for reading in arm.readings
        if len(times := _times(arm, reading, kinds, _TIMES + _TIMES_A_PARAMETER * count))
    ]
    simulator = compiled_of(problem).with_effort(_EFFORT).simulator
    real = simulator.with_tolerance(min(TOLERANCE, simulator.options.rtol))
    simulators = [replace(real, schedule=resampled(symbolic.schedule, wanted))] if wanted else []
    curve = np.repeat(np.arange(len(wanted)), [len(samples.times) for samples in wanted])
    # The real samples may be of other subjects and intervals, or come just before a dose.
    if not are_all or (symbolic.schedule.records["kind"] == DOSE).any():
        outputs = np.unique(problem.observations.output, return_inverse=True)[1]
        curve, simulators = np.append(curve, len(wanted) + outputs), [*simulators, real]
    constants = np.tile(symbolic.constants, (len(effects), 1))
    constants[:, : symbolic.effects] = effects

    def observed(z: Floats) -> Floats:
        """(points, draws of the effects, samples, value and sd)."""
        if time.monotonic() > deadline:
            raise _OutOfTimeError
        x = parameters.to_natural(z)[:, :count]
        inputs = np.hstack([x.repeat(len(effects), axis=0), np.tile(constants, (len(x), 1))])
        both = np.hstack([each.simulate(inputs)[0] for each in simulators])
        return both[..., : len(symbolic.outputs[0])].reshape(len(z), len(effects), len(curve), -1)

    def relative_slopes(z: Floats) -> Slopes | None:
        size = abs(observed(z[None])[0])
        if not np.isfinite(size).all():
            return None
        peak = np.zeros((curve.max() + 1, size.shape[-1]))
        np.maximum.at(peak, curve, size.max(axis=0))
        size = size + _SMALLEST_VALUE * np.where(peak > 0, peak, 1)[curve]
        return slopes_at(
            lambda z: (observed(z) / size).reshape(len(z), -1), parameters, z, count, True
        )

    for z in points:
        try:
            if slopes := relative_slopes(z):
                yield slopes
        except _OutOfTimeError:
            return


def _times(arm: Arm, reading: Reading, kinds: Ints, count: int) -> Floats:
    """About `count`, while the reading holds. Half crowd toward the doses and other changes."""
    stretch, doses = arm.stretch, arm.stretch.of_kind(DOSE)
    changes = np.flatnonzero(np.diff(reading.holds) | (np.diff(kinds[arm.held]) != 0)) + 1
    jumps = [*stretch.dose_times(), *stretch.of_kind(CHANGE)["time"], *arm.moments[changes]]
    edges = np.unique([stretch.start, *jumps, stretch.end])
    moment = arm.moments.searchsorted(edges, "right") - 1
    given = np.split(doses, doses["time"].searchsorted(edges[1:]))
    chosen = some(
        np.flatnonzero(reading.holds[moment[:-1]]).tolist(),
        lambda index: (frozenset(routes(given[index])), kinds[arm.held[moment[index]]]),
        max(_INTERVALS_OF_A_KIND, count // _FEWEST_TIMES),
    )
    half = max(_FEWEST_TIMES, count // max(1, len(chosen))) // 2
    shares = np.append(np.geomspace(_EARLIEST, 1, half, False), np.arange(half) / half)
    times = edges[chosen, None] + np.diff(edges)[chosen, None] * shares
    return np.union1d(times, [stretch.end] if reading.holds[-1] else [])
