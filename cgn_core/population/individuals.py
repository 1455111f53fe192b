"""Each subject's most likely random effects, by a quasi-Newton search in compiled code.

The search is in u, where eta = L u and L L' = omega, so it stays well conditioned however nearly
singular omega is. It minimises the sum of (r^2 + 2 ln sd) + |u|^2. Each job is computed by itself.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cgn_core.arrays import Floats, Ints
from cgn_core.compiling import cached
from cgn_core.problems import noise
from cgn_core.problems.noise import CERTAIN_SDS

ERROR_CODES = {"additive": 0, "log": 1, "log10": 2, "relative": 3}
SEARCHING, FOUND, FAILED = range(3)


class Data(NamedTuple):
    """Along the observations, in the order in which they are simulated."""

    starts: Ints  # (subjects + 1,)
    values: Floats
    target: Floats
    error: Ints
    lower: Floats  # of a censored observation, relative to `target`; NaN for a measured one
    upper: Floats


class Local(NamedTuple):
    """Along the jobs: the function at one u."""

    value: Floats
    gradient: Floats  # half of it
    information: Floats  # half the expected Hessian


class Search(NamedTuple):
    u: Floats
    step: Floats  # u + step is tried next
    at_u: Local
    correction: Floats  # what the steps so far say that `information` lacks
    status: Ints
    # (2, the observations of all jobs, 2): at u and at the trial; residual and ln sd.
    rows: Floats
    first_row: Ints  # (jobs + 1,)


@cached()
def _censored(lower: float, upper: float) -> tuple[float, float, float]:
    """-2 ln P(lower < error < upper), and half its slopes in the residual and in ln sd."""
    a, b = (-upper, -lower) if lower + upper > 0 else (lower, upper)
    if b > -30:
        log_mass = math.log((math.erfc(-b / math.sqrt(2)) - math.erfc(-a / math.sqrt(2))) / 2)
    else:
        log_mass = (
            -b * b / 2 - math.log(-b * math.sqrt(2 * math.pi)) + math.log1p(-1 / b**2 + 3 / b**4)
        )
    slope = moment = 0.0
    for end, sign in ((upper, 1.0), (lower, -1.0)):
        if abs(end) < math.inf:
            density = sign * math.exp(-end * end / 2 - log_mass) / math.sqrt(2 * math.pi)
            slope, moment = slope + density, moment + end * density
    return -2 * log_mass, slope, moment


@cached(Path(noise.__file__))
def _is_certain(data: Data, k: int, f: float, sd: float) -> bool:
    """Whether a censored observation has probability 1, by the rule of `Noise`."""
    margin, scaled = CERTAIN_SDS * abs(sd), f / data.values[k] if data.error[k] == 3 else f
    if data.error[k] == 1 or data.error[k] == 2:
        if f <= 0:
            return bool(data.lower[k] == -math.inf and margin < math.inf)
        scaled = math.log(f) if data.error[k] == 1 else math.log10(f)
    difference = scaled - data.target[k]
    return bool(difference - data.lower[k] >= margin and data.upper[k] - difference > margin)


@cached(Path(noise.__file__))
def measure(
    results: Floats,
    subjects: Ints,
    factors: Floats,
    u: Floats,
    data: Data,
    fixed_sd: Floats,
    first_row: Ints,
    rows: Floats,
) -> Local:
    """`results` has each job's rows in turn: value, sd, and their derivatives in each eta.

    Its observations begin at `first_row[job]` in `fixed_sd`, which has the sds if there is no
    interaction, and in `rows`, which gets their residuals and ln sds. A censored one's residual
    is the root of its loss.
    """
    jobs, size = u.shape
    value, gradient, information = np.zeros(jobs), u.copy(), np.zeros((jobs, size, size))
    g, s = np.empty(size), np.empty(size)  # slopes in u of r (at fixed sd) and of ln sd
    row = 0
    for job in range(jobs):
        first = data.starts[subjects[job]]
        for k in range(first, data.starts[subjects[job] + 1]):
            f, place = results[row, 0], first_row[job] + k - first
            sd = fixed_sd[place] if len(fixed_sd) else results[row, 1]
            rows[place, 0] = rows[place, 1] = 0.0
            if not math.isnan(data.lower[k]) and _is_certain(data, k, f, sd):
                row += 1
                continue
            stretch = 1 / data.values[k] if data.error[k] == 3 else 1.0
            if data.error[k] == 1 or data.error[k] == 2:
                unit = 1.0 if data.error[k] == 1 else 1 / math.log(10)
                stretch, r = unit / f, (math.log(f) * unit - data.target[k]) / sd
            else:
                r = (f * stretch - data.target[k]) / sd
            for a in range(size):
                g[a] = s[a] = 0.0
                for b in range(a, size):
                    g[a] += results[row, 2 + 2 * b] * factors[job, b, a]
                    s[a] += results[row, 3 + 2 * b] * factors[job, b, a]
                g[a] *= stretch / sd
                s[a] = 0.0 if len(fixed_sd) else s[a] / sd
            if math.isnan(data.lower[k]):
                rows[place, 0], rows[place, 1] = r, math.log(sd)
                loss, by_r, by_s = r * r + 2 * rows[place, 1], r, 1 - r * r
                r_weight, s_weight = 1.0, 2.0
            else:
                loss, by_r, by_s = _censored(data.lower[k] / sd - r, data.upper[k] / sd - r)
                r_weight, s_weight = min(max(by_r * by_r + by_s, 0.0), 1.0), 0.0
                rows[place, 0] = math.sqrt(max(loss, 0.0))
            value[job] += loss if sd > 0 else math.nan
            for a in range(size):
                gradient[job, a] += by_r * g[a] + by_s * s[a]
                for b in range(size):
                    information[job, a, b] += r_weight * g[a] * g[b] + s_weight * s[a] * s[b]
            row += 1
        for a in range(size):
            value[job] += u[job, a] ** 2 + 0.0 * information[job, a, a]  # NaN if a slope is
            information[job, a, a] += 1.0
    return Local(value, gradient, information)


@cached()
def _solve(matrix: Floats, vector: Floats) -> bool:
    """Overwrite both with Cholesky's factor and the solution, if it is positive definite."""
    size = len(vector)
    for i in range(size):
        for j in range(i + 1):
            for k in range(j):
                matrix[i, j] -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] /= matrix[j, j]
                vector[i] -= matrix[i, j] * vector[j]
        if not matrix[i, i] > 0:
            return False
        matrix[i, i] = math.sqrt(matrix[i, i])
        vector[i] /= matrix[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[j, i] * vector[j]
        vector[i] /= matrix[i, i]
    return True


@cached()
def log_factors(matrices: Floats) -> Floats:
    """For each job the logarithms of the diagonal of H's Cholesky factor."""
    count, size, _ = matrices.shape
    work, logs = matrices.copy(), np.empty((count, size))
    for job in range(count):
        is_definite = _solve(work[job], np.zeros(size))
        for a in range(size):
            logs[job, a] = math.log(work[job, a, a]) if is_definite else math.nan
    return logs


@cached()
def _learn(search: Search, job: int, gradient: Floats, information: Floats, miss: Floats) -> None:
    """The symmetric rank-one update, of the part of the Hessian that `information` leaves out."""
    step, correction = search.step[job], search.correction[job]
    along = miss_size = step_size = 0.0
    for a in range(len(step)):
        miss[a] = gradient[a] - search.at_u.gradient[job, a]
        for b in range(len(step)):
            middle = (information[a, b] + search.at_u.information[job, a, b]) / 2
            miss[a] -= (middle + correction[a, b]) * step[b]
        along, miss_size, step_size = (
            along + miss[a] * step[a],
            miss_size + miss[a] ** 2,
            step_size + step[a] ** 2,
        )
    for a in range(len(step)):
        for b in range(len(step)):
            if step_size > 0.25:  # too far for a secant to describe the curvature here
                correction[a, b] = 0.0
            elif along**2 > 1e-6 * miss_size * step_size:
                correction[a, b] += miss[a] * miss[b] / along


@cached()
def advance(search: Search, jobs: Ints, trial: Local, tolerance: float) -> None:
    """Accept or shorten each job's step, and choose its next one."""
    size, at_u = search.u.shape[1], search.at_u
    matrix, work = np.empty((size, size)), np.empty(size)
    for position, job in enumerate(jobs):
        step, length, reach = search.step[job], 0.0, 0.0
        for a in range(size):
            length += step[a] ** 2
        # Near the end the gain drowns in the integrator's noise, and the gradient must be trusted.
        slack = 100 * tolerance * (1 + abs(at_u.value[job])) if length < 1e-4 else 0.0
        if (
            not trial.value[position] <= at_u.value[job] + slack
            or not abs(trial.value[position]) < math.inf
        ):
            for a in range(size):
                step[a] *= 0.3
            if length < tolerance**2:
                search.status[job] = FOUND if at_u.value[job] < math.inf else FAILED
            continue
        if length > 0:
            _learn(search, job, trial.gradient[position], trial.information[position], work)
        at_u.value[job] = trial.value[position]
        for row in range(search.first_row[job], search.first_row[job + 1]):
            search.rows[0, row, 0] = search.rows[1, row, 0]
            search.rows[0, row, 1] = search.rows[1, row, 1]
        for a in range(size):
            search.u[job, a] += step[a]
            reach += search.u[job, a] ** 2
            at_u.gradient[job, a] = trial.gradient[position, a]
            for b in range(size):
                at_u.information[job, a, b] = trial.information[position, a, b]
        for _attempt in range(2):
            for a in range(size):
                step[a] = -at_u.gradient[job, a]
                for b in range(size):
                    matrix[a, b] = at_u.information[job, a, b] + search.correction[job, a, b]
            if _solve(matrix, step):
                break
            search.correction[job] = 0.0
        length = 0.0
        for a in range(size):
            length += step[a] ** 2
        for a in range(size):
            step[a] *= min(1.0, math.sqrt(max(4.0, reach) / length)) if length > 0 else 0.0
        if length < tolerance**2:
            search.status[job] = FOUND
