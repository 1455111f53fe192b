"""What the fits within the threshold predict for the problem's scenarios."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from cgn_core.analysis.functions.bands import find_bands
from cgn_core.analysis.functions.climbing import Functions
from cgn_core.analysis.functions.region import Region
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.scenarios import Scenario

METRICS = ("Cmax", "Tmax", "AUC")
STATISTICS = ("best", "lower", "upper", "accepted_lower", "accepted_median", "accepted_upper")
_MOST_ACCEPTED = 1000
_MOST_PROFILED = 500  # times of a curve; those between take the extremes of the same fits
_FINE_TIMES, _FINE_TIMES_A_DOSE, _MOST_FINE_TIMES = 160, 40, 4000
_AROUND_PEAK = 30
_INSTANT = 1e-9  # of the time span
_SMOOTH_GAIN = 2e-3  # the most by which a parabola may raise a peak
_NUMBERS_AT_ONCE = 5_000_000


def prediction_bands(region: Region, accepted: Floats) -> xr.Dataset:
    """`accepted` is on the solver's scale."""
    scenarios = region.profiling.refiner.problem.scenarios
    if not scenarios:
        return xr.Dataset()
    accepted = accepted[:: 1 + len(accepted) // _MOST_ACCEPTED]
    labels = [(name, output) for name, each in scenarios.items() for output in each.outputs]
    longest = max(len(scenario.times) for scenario in scenarios.values())
    times = np.full((len(labels), longest), np.nan)
    bands = np.full((len(labels), len(STATISTICS), longest), np.nan)
    # All climbs come first, as a fit that any of them finds counts for every scenario.
    open_ends = [_open_ends(region.about(own), own) for own in scenarios.values()]
    exposure_limits = [_exposure_limits(region.about(own), own) for own in scenarios.values()]
    metrics = []
    failures: list[int] = []
    for scenario, ends, limits in zip(scenarios.values(), open_ends, exposure_limits, strict=True):
        rows = slice(len(failures), len(failures) + len(scenario.outputs))
        steps = slice(len(scenario.times))
        times[rows, steps] = scenario.times
        bands[rows, :, steps], failed = _band(region, scenario, ends, accepted)
        metrics.append(_exposure_statistics(region, scenario, limits, accepted))
        failures += [failed] * len(scenario.outputs)
    scenario_names, outputs = zip(*labels, strict=True)
    return xr.Dataset(
        {
            "band": (("curve", "statistic", "step"), bands),
            "band_time": (("curve", "step"), times),
            "band_failures": ("curve", failures),
            "exposure": (("curve", "statistic", "metric"), np.concatenate(metrics)),
        },
        {
            "scenario": ("curve", list(scenario_names)),
            "scenario_output": ("curve", list(outputs)),
            "statistic": list(STATISTICS),
            "metric": list(METRICS),
        },
    )


def _flat(region: Region, predict: Callable[[Floats], Floats], z: Floats) -> Floats:
    """`predict` as functions of the solver's scale."""
    values = predict(region.profiling.refiner.problem.parameters.to_natural(z))
    values = values.reshape(len(z), values.shape[1] * values.shape[2])
    return np.where(np.isfinite(values), values, np.nan)


def _failed(best: Floats, values: Floats) -> Mask:
    """An output may be undefined at some times for every fit, as `tad()` is before a dose."""
    missing = np.isnan(values)
    return np.asarray((missing & ~np.isnan(best)).any(axis=1) | missing.all(axis=1))


def _profiled_steps(scenario: Scenario) -> Ints:
    """Evenly spaced, and on both sides of the doses, where peaks and troughs are."""
    last = len(scenario.times) - 1
    doses = scenario.times.searchsorted(scenario.stretch.dose_times())
    doses = doses[:: 1 + 2 * len(doses) // _MOST_PROFILED]
    even = np.linspace(0, last, _MOST_PROFILED).round().astype(int)
    return np.unique(np.concatenate([even, doses - 1, doses]).clip(0, last))


def _statistics(best: Floats, limits: Floats, accepted: Floats, outputs: int) -> Floats:
    """(outputs, STATISTICS, values of one output)"""
    sound = accepted[~_failed(best, accepted)]
    spread = (
        np.quantile(sound, [0, 0.5, 1], axis=0) if len(sound) else np.tile(best * np.nan, (3, 1))
    )
    table = np.vstack([best, np.fmin(limits[0], best), np.fmax(limits[1], best), spread])
    return table.reshape(len(STATISTICS), outputs, -1).transpose(1, 0, 2)


def _open_ends(region: Region, scenario: Scenario) -> Floats:
    """Climb to the band's limits. Returns (2, values): infinite where one is open, and else NaN."""
    outputs, count = len(scenario.outputs), len(scenario.times)
    steps = _profiled_steps(scenario)
    best = _flat(region, scenario.curves, region.profiling.best[None])[0]
    peaks = np.nan_to_num(abs(best)).reshape(outputs, count).max(axis=1)
    profiled = partial(_flat, region, scenario.at(scenario.times[steps]).curves)
    found = find_bands(region.with_extremes_of(profiled), profiled, peaks.repeat(len(steps)))
    found = np.where(np.isinf(found), found, np.nan).reshape(2, outputs, len(steps))
    # A time is open if a profiled one on either side of it is.
    earlier = steps.searchsorted(np.arange(count), side="right") - 1
    limits = np.fmin(found[..., earlier], found[..., steps.searchsorted(np.arange(count))])
    return limits.reshape(2, -1)


def _band(region: Region, scenario: Scenario, ends: Floats, accepted: Floats) -> tuple[Floats, int]:
    """Return its statistics over all known fits, and how many of those cannot be simulated."""
    whole = partial(_flat, region, scenario.curves)
    best, fits = whole(region.profiling.best[None])[0], region.all_fits()
    limits, failures = ends.copy(), 0
    for part in np.array_split(fits, 1 + len(fits) * len(best) // _NUMBERS_AT_ONCE):
        values = whole(part)
        limits[0] = np.fmin(limits[0], np.fmin.reduce(values))
        limits[1] = np.fmax(limits[1], np.fmax.reduce(values))
        failures += int(_failed(best, values).sum())
    return _statistics(best, limits, whole(accepted), len(scenario.outputs)), failures


def _metrics(region: Region, scenario: Scenario) -> tuple[Region, Functions]:
    """Return the exposures as functions, and the region with the fits that are extreme in them.

    Those are picked on the scenario's own times, as a fine grid for each known fit would be slow.
    """
    best = region.refiner.problem.parameters.to_natural(region.profiling.best[None])
    never = np.zeros(len(scenario.times), bool)
    rough = partial(_flat, region, lambda x: exposure(scenario.curves(x), scenario.times, never))
    return region.with_extremes_of(rough), partial(_flat, region, exposures(scenario, best))


def _exposure_limits(region: Region, scenario: Scenario) -> Floats:
    region, metrics = _metrics(region, scenario)
    sizes = np.nan_to_num(abs(metrics(region.profiling.best[None]))).reshape(-1, len(METRICS))
    sizes[:, METRICS.index("Tmax")] = abs(scenario.times).max()
    return find_bands(region, metrics, sizes.ravel())


def _exposure_statistics(
    region: Region, scenario: Scenario, limits: Floats, accepted: Floats
) -> Floats:
    extended, metrics = _metrics(region, scenario)
    values = metrics(np.vstack([region.profiling.best, extended.fits.z[len(region.fits.z) :]]))
    lower, upper = (
        np.fmin(limits[0], np.fmin.reduce(values)),
        np.fmax(limits[1], np.fmax.reduce(values)),
    )
    return _statistics(
        values[0], np.array([lower, upper]), metrics(accepted), len(scenario.outputs)
    )


def exposures(scenario: Scenario, best: Floats) -> Callable[[Floats], Floats]:
    """x -> (points, outputs, METRICS). Points whose doses arrive together share a grid."""
    usual = scenario.dose_moments(best)[0]
    usual_grid = _finer(scenario, best, usual)

    def metrics(x: Floats) -> Floats:
        found = np.empty((len(x), len(scenario.outputs), len(METRICS)))
        groups = defaultdict(list)
        for row, moments in enumerate(scenario.dose_moments(x) if len(x) else ()):
            groups[moments.tobytes()].append(row)
        for key, rows in groups.items():
            is_usual = key == usual.tobytes()
            fine, at_dose = (
                usual_grid if is_usual else _finer(scenario, x[rows[:1]], np.frombuffer(key))
            )
            found[rows] = exposure(fine.curves(x[rows]), fine.times, at_dose)
        return found

    return metrics


def _finer(scenario: Scenario, x: Floats, moments: Floats) -> tuple[Scenario, Mask]:
    """On a grid that is dense after doses and at one fit's peaks; and where doses are.

    A dose's time stands twice, before the dose and after it. So, nearly, does each of `moments`.
    """
    first, last = scenario.times[[0, -1]]
    doses, instant = scenario.stretch.dose_times(), _INSTANT * (last - first)
    doses = doses[(doses > first) & (doses <= last)]
    moments = np.unique(moments[(moments > first + instant) & (moments < last - instant)])
    count = min(_FINE_TIMES + _FINE_TIMES_A_DOSE * (len(doses) + len(moments)), _MOST_FINE_TIMES)
    window, jumps = scenario.stretch._replace(start=first), [*moments - instant, *moments + instant]
    times = np.union1d(window.fine_times(count, moments + instant), [*scenario.times, *jumps])
    peaks = np.nan_to_num(scenario.at(times).curves(x)[0], nan=-np.inf).argmax(axis=1)
    around = times[(peaks[:, None] + [-1, 1]).clip(0, len(times) - 1)]
    times = np.union1d(times, np.linspace(around[:, 0], around[:, 1], _AROUND_PEAK))
    times = np.sort(np.append(times, doses))
    fine = scenario.at(times, np.diff(times, append=np.inf) == 0)
    return fine, np.isin(times, [*doses, *jumps])


def exposure(curves: Floats, times: Floats, at_dose: Mask) -> Floats:
    """(points, outputs, times) -> (points, outputs, METRICS).

    A smooth peak is that of a parabola through three times, so that it moves smoothly too.
    """
    top = np.nan_to_num(curves, nan=-np.inf).argmax(axis=2)
    around = (top[..., None] + [-1, 0, 1]).clip(0, len(times) - 1)
    (t0, t1, t2), (y0, y1, y2) = (
        np.moveaxis(part, 2, 0) for part in (times[around], np.take_along_axis(curves, around, 2))
    )
    rising, falling = (y1 - y0) / (t1 - t0), (y2 - y1) / (t2 - t1)
    bend = (falling - rising) / (t2 - t0)
    shift = -(rising + bend * (t1 - t0)) / (2 * bend)
    gain = -bend * shift**2
    # A large gain would mean a jump between the times, as from an event.
    smooth = (bend < 0) & ~at_dose[top] & (gain < _SMOOTH_GAIN * abs(y1))
    peak, when = y1 + np.where(smooth, gain, 0), t1 + np.where(smooth, shift, 0)
    return np.stack([peak, np.where(np.isnan(peak), np.nan, when), _area(curves, times)], 2)


def _area(curves: Floats, times: Floats) -> Floats:
    """By trapezoids, but as an exponential where the curve falls."""
    before, after = curves[..., :-1], curves[..., 1:]
    falls = (after > 0) & (after < 0.9999 * before)
    mean = np.where(falls, (before - after) / np.log(before / after), (before + after) / 2)
    return mean @ np.diff(times)
