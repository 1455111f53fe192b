"""A cheap order of many candidates. It only chooses which are confirmed, and promises nothing.

A parameter is open because a rival fits: a point far out on an open side, or in another mode. A
candidate closes it if its samples tell each rival from the truth, even after the rival's other
parameters have adjusted, which they do here by their slopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import stats

from cgn_core.analysis.design.candidates import Candidate
from cgn_core.analysis.design.truths import Present
from cgn_core.analysis.findings import DATA
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.simulated.data import Sds, sds_of
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.problem import Problem
from cgn_core.solvers.differences import magnitudes

_TRUTHS, _MODES_PUSHED = 16, 2
_PUSHES = (0.1, 0.3, 0.6, 1.0)  # shares of the way to the end of an open side
_HELD = 1e12  # the stiffness of a parameter that may not adjust
_NARROWING = 1e-3  # its weight beside a chance, so that it only breaks ties


class Rivals(NamedTuple):
    z: Floats
    parameter: Ints  # that each keeps open
    is_mode: Mask


def find_rivals(present: Present, truths: Floats, distance: float) -> Rivals:
    analysis, parameters = present.analysis, present.refiner.problem.parameters
    linear = parameters.is_linear
    reach = np.where(linear, 10**distance * parameters.width / 2, distance * present.decade)
    starts, which, goals, mode = [], [], [], present.mode_of(truths)
    for side, (name, sign) in enumerate((("lower", -1), ("upper", 1))):
        limit = present.scaled(name)
        far = np.where(np.isfinite(limit), limit, parameters.clip(present.box[side] + sign * reach))
        for index in np.flatnonzero(analysis[f"{name}_cause"].values != DATA):
            for own in (truths[mode == number] for number in np.unique(mode)[:_MODES_PUSHED]):
                starts.append(own[(sign * own[:, index]).argmax()])
                which.append(index)
                goals.append(far[index])
    z, pinned = np.reshape(starts, (-1, len(parameters))), np.array(which, np.int64)
    rows = np.arange(len(z))
    began = z[rows, pinned]
    for share in _PUSHES if len(z) else ():
        trial = z.copy()
        trial[rows, pinned] = began + share * (np.array(goals) - began)
        ends = present.pinned(trial, pinned)
        z = np.where((ends.objective <= present.levels.threshold)[:, None], ends.z, z)
    several = np.flatnonzero(analysis["verdict"].values == "multimodal")
    modes = np.tile(present.modes, (len(several), 1))
    pinned = np.append(pinned, several.repeat(len(present.modes)))
    return Rivals(np.vstack([z, modes]), pinned, np.arange(len(pinned)) >= len(z))


@dataclass(frozen=True)
class _Known:
    """What the present data say at the truths and then at the rivals, in units of -2 log L."""

    z: Floats
    stiffness: Floats  # (points, parameters, parameters), by decades
    slack: Floats  # of each rival: how far below the threshold it is
    counts: Mask  # (truths, rivals): not where the rival is the truth's own mode


def leaders(
    present: Present,
    candidates: Sequence[Candidate],
    truths: Floats,
    rivals: Rivals,
    sd: Sds,
    options: AnalysisOptions,
) -> list[Candidate]:
    """The best for each open parameter, and then the others by all that they would close.

    Those whose samples have no usable prediction are left out.
    """
    known = _known(present, truths[:_TRUTHS], rivals, options.level)
    chances, narrowing = [], []
    for _, group in groupby(candidates, lambda candidate: id(candidate.whole)):
        own = list(group)
        values, slopes, spread = _predictions(own[0].whole, known.z, present, sd)
        for rows in (candidate.rows for candidate in own):
            found = _scores(known, rivals, values[:, rows], slopes[:, rows], spread[:, rows])
            chances.append(found[0])
            narrowing.append(found[1])
    ties = _NARROWING * np.tanh(np.array(narrowing) / 10)
    usable, chance = np.flatnonzero(np.isfinite(ties)), np.array(chances)
    ranked = usable[np.argsort(-(chance.sum(axis=1) + ties)[usable], kind="stable")]
    if not len(ranked):
        return []
    firsts = [ranked[own.argmax()] for own in chance[ranked].T if own.max() > 10 * _NARROWING]
    order = dict.fromkeys([ranked[0], *ranked[np.isin(ranked, firsts)], *ranked])
    return [candidates[index] for index in order]


def _known(present: Present, truths: Floats, rivals: Rivals, level: float) -> _Known:
    refiner, levels, z = present.refiner, present.levels, np.vstack([truths, rivals.z])
    unit, current = levels.margin / stats.chi2.ppf(level, 1), refiner.evaluate(z)
    curvature = refiner.quadratic_model(z, current).curvature / unit
    stiffness = curvature * np.outer(present.decade, present.decade) + np.eye(z.shape[1])
    held = len(truths) + np.arange(len(rivals.z))
    stiffness[held, rivals.parameter, rivals.parameter] += _HELD
    own_side = present.sides(rivals.z)[np.arange(len(rivals.z)), rivals.parameter]
    counts = ~rivals.is_mode | (present.sides(truths)[:, rivals.parameter] != own_side)
    slack = (levels.threshold - current.objective[held]) / unit
    return _Known(z, stiffness, slack.clip(min=0), counts)


def _predictions(
    problem: Problem, z: Floats, present: Present, sd: Sds
) -> tuple[Floats, Floats, Floats]:
    """For a typical subject, on the errors' scale: the values, their slopes by decades, the sds."""
    parameters, noise, (count, size) = problem.parameters, problem.noise, z.shape
    steps = max(present.refiner.difference_step, 1e-4) * magnitudes(
        parameters, z, 0.01 * parameters.width
    )
    steps = np.where(z + steps > parameters.scaled_bounds[1], -steps, steps)
    moved = z[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
    x, symbolic = parameters.to_natural(moved.reshape(-1, size)), problem.symbolic
    if symbolic is None:
        simulation = problem.model.simulate(x)
    else:
        simulation = problem.model.compiled.simulate(
            x[:, : len(symbolic.inputs) - len(symbolic.constants)]
        )
    prediction = simulation.prediction
    if noise.assay is not None:
        prediction = np.fmin(np.fmax(prediction, noise.assay[:, 0]), noise.assay[:, 1])
    scaled = np.where(
        noise.error == "relative", np.log(abs(prediction)), noise.on_error_scale(prediction)
    )
    scaled = scaled.reshape(count, size + 1, -1)
    slopes = (scaled[:, 1:] - scaled[:, :1]) / steps[:, :, None] * present.decade[:, None]
    stated = np.ones_like(prediction) if simulation.sd is None else simulation.sd
    spread = sds_of(problem, stated[:: size + 1], sd)
    return scaled[:, 0], slopes.transpose(0, 2, 1), spread


def _scores(
    known: _Known, rivals: Rivals, values: Floats, slopes: Floats, spread: Floats
) -> tuple[Floats, float]:
    """One candidate's chance for each parameter, and how much it narrows the limits of all."""
    count, size = len(known.counts), slopes.shape[2]
    weights = 1 / spread[:count]
    usable = np.isfinite(values[:count] * weights + slopes[:count].sum(axis=2)).all(axis=1)
    if usable.mean() < 0.5:
        return np.zeros(size), np.nan
    weights = np.where(usable[:, None], weights, 0)
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    at_truths = slopes[:count] * weights[:, :, None]
    gained = known.stiffness[:count] + at_truths.transpose(0, 2, 1) @ at_truths
    narrowing = np.linalg.slogdet(gained)[1] - np.linalg.slogdet(known.stiffness[:count])[1]
    # (truths, rivals, samples); a rival that cannot even predict the sample is not told apart.
    apart = (values[None, count:] - values[:count, None]) * weights[:, None]
    apart = np.nan_to_num(apart, posinf=0, neginf=0)
    jacobian = slopes[None, count:] * weights[:, None, :, None]
    pull = np.einsum("trsp,trs->trp", jacobian, apart)
    matrix = known.stiffness[count:] + jacobian.transpose(0, 1, 3, 2) @ jacobian
    matrix += 1e-12 * matrix * np.eye(size)  # so that rounding leaves none singular
    eased = (pull * np.linalg.solve(matrix, pull[..., None])[..., 0]).sum(axis=2)
    left = np.maximum(np.square(apart).sum(axis=2) - eased, 1e-12)
    told = np.where(known.counts, stats.norm.cdf((left - known.slack) / (2 * np.sqrt(left))), 1.0)
    chance = np.zeros(size)
    for index in np.unique(rivals.parameter):
        chance[index] = (told[:, rivals.parameter == index].min(axis=1) * usable).mean()
    return chance, float(narrowing.mean())
