"""What makes each end of a parameter's profile: the data, or something that the user assumed."""

from collections.abc import Sequence

import numpy as np

from cgn_core.analysis.findings import (
    BOUND,
    DATA,
    MODEL,
    NUMERICAL,
    OPEN,
    POSITIVITY,
    PRIOR,
    UNFINISHED,
    End,
    Finding,
)
from cgn_core.analysis.functions.climbing import Climber, Climbs
from cgn_core.analysis.priors import (
    NOTICEABLE,
    TWOFOLD,
    UNLIMITED,
    credited,
    moved_outward,
    strained_priors,
)
from cgn_core.analysis.profiles.curve import Profile
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.structure.flatness import units_at
from cgn_core.arrays import Floats, Mask

_NUDGE = 3e-3  # of the range
_ACROSS = np.array([0.1, 0.35, 0.6, 0.9])  # shares of a flat stretch
_UNCHANGED = 0.05  # of the threshold's margin
_RUN_OFF = 1.0  # decades from its other end


def judge_profiles(
    profiling: Profiling, without_priors: Profiling | None, proven: Mask, compensated: Mask
) -> list[Finding]:
    """On the solver's scale.

    `proven` parameters are structurally unidentifiable. `compensated` ones were seen to make up for
    one another exactly, which is believed where the profiles show a ridge too.
    """
    findings, problem = _judged(profiling, proven, compensated), profiling.refiner.problem
    if not problem.priors:
        return findings
    alone = _judged(without_priors, proven, compensated) if without_priors else None
    for i, (own, z) in enumerate(zip(findings, _ends(profiling), strict=True)):
        other = alone[i] if alone else UNLIMITED
        moved = [own.lower - other.lower, other.upper - own.upper]
        moved = list(moved / units_at(problem.parameters, z)[:, i])
        if problem.parameters.is_linear[i]:
            moved = moved_outward(own, other)
        priors = [strained_priors(problem, end, profiling.best) for end in z]
        findings[i] = credited(own, other, moved, priors)
    return findings


def _judged(profiling: Profiling, proven: Mask, compensated: Mask) -> list[Finding]:
    profiles = profiling.profiles
    intervals = [profile.intervals() for profile in profiles]
    closed = np.isfinite([(own[0].lower, own[-1].upper) for own in intervals])
    climber = Climber(profiling.refiner, profiling.levels, np.array)
    holders, freed = _in_the_way(profiling, climber, closed)
    blocked = freed > TWOFOLD
    free = (~closed | blocked).any(axis=1)
    flat = proven | (compensated & (compensated & free).any())
    flat |= [closed[i].all() and _is_ridge(profiling, own) for i, own in enumerate(profiles)]
    names = np.array(profiling.refiner.problem.parameters.names)

    def end(i: int, side: int) -> End:
        if not closed[i, side]:
            return _open_end(profiling, profiles[i], side)
        if flat[i] and not blocked[i, side]:
            return _end_of_ridge(profiling, profiles[i], side, flat)
        held = tuple(names[holders[i, side] & (freed[i, side] > NOTICEABLE)].tolist())
        return End(BOUND if blocked[i, side] else DATA, held)

    return [Finding(own, (end(i, 0), end(i, 1))) for i, own in enumerate(intervals)]


def _is_ridge(profiling: Profiling, profile: Profile) -> bool:
    """Whether a profile is flat because other parameters make up for this one.

    It is also flat where the parameter has no effect, as an EC50 between two doses of a steep
    curve. Then one fit serves for the whole stretch, and the data make both limits.
    """
    if not profile.is_ridge():
        return False
    nodes = list(dict.fromkeys(node for pair in profile.flat_stretches() for node in pair))
    z = np.array([node.z for node in nodes])[:, None].repeat(len(_ACROSS), axis=1)
    z[:, :, profile.index] = nodes[0].value + _ACROSS * (nodes[-1].value - nodes[0].value)
    objective = profiling.refiner.evaluate(z.reshape(-1, z.shape[2])).objective
    level = profile.levels.best + _UNCHANGED * profile.levels.margin
    return not (objective.reshape(z.shape[:2]) <= level).all(axis=1).any()


def _ends(profiling: Profiling) -> Floats:
    """(profiles, sides, parameters): the outermost fits."""
    return np.array([[own.outermost(side) for side in (0, 1)] for own in profiling.profiles])


def _in_the_way(profiling: Profiling, climber: Climber, closed: Mask) -> tuple[Mask, Floats]:
    """For each profile and side: the parameters whose bounds hold its end, and how far that would
    move, relatively, without any bounds.
    """
    parameters = profiling.refiner.problem.parameters
    z = _ends(profiling)
    held = parameters.at_bound(z, 0.03) & ~np.eye(len(parameters), dtype=bool)[:, None]
    index, side = np.nonzero(closed & held.any(axis=2))
    found, freed = np.zeros_like(held), np.zeros(closed.shape)
    if len(index):
        z, own = z[index, side], (np.arange(len(index)), index)
        outlook = climber.outlook(
            Climbs.starting(z, index, 2.0 * side - 1, z[own], np.full(len(z), np.inf))
        )
        found[index, side], units = (
            held[index, side] & outlook.stopped,
            units_at(parameters, z)[own],
        )
        # A bound that is merely within reach of the outlook does not hold this end.
        freed[index, side] = outlook.freed / units * found[index, side].any(axis=1)
    constrained = _constrained(profiling) & closed[:, :, None]
    return found | constrained, np.where(constrained.any(axis=2), np.inf, freed)


def _constrained(profiling: Profiling) -> Mask:
    """For each profile and side: the other parameters that a constraint stops at its end."""
    problem, size = profiling.refiner.problem, len(profiling.profiles)
    if problem.constraints is None:
        return np.zeros((size, 2, size), bool)
    z = _ends(profiling)
    nudges = np.multiply.outer([-1, 1], np.diag(_NUDGE * problem.parameters.width))
    moved = problem.parameters.clip(z[:, :, None, None] + nudges)
    allowed = problem.feasible(problem.parameters.to_natural(moved.reshape(-1, size)))
    return ~allowed.reshape(size, 2, 2, size).all(axis=2) & ~np.eye(size, dtype=bool)[:, None]


def _open_end(profiling: Profiling, profile: Profile, side: int) -> End:
    if profile.unfinished and not profile.reaches_edge(side):
        return End(UNFINISHED)
    if crossing := profile.doubt(side):
        return End(NUMERICAL, doubt=crossing.doubt)
    parameters, index = profiling.refiner.problem.parameters, profile.index
    bound = parameters.to_scaled(parameters.bounds)[side, index]
    if abs(profile.outermost(side)[index] - bound) < 1e-3 * parameters.width[index]:
        return End(BOUND, (parameters.names[index],))
    return End(OPEN)


def _end_of_ridge(profiling: Profiling, profile: Profile, side: int, flat: Mask) -> End:
    problem = profiling.refiner.problem
    parameters, z = problem.parameters, profile.outermost(side)
    others = flat & (np.arange(len(flat)) != profile.index)
    for cause, holders in (
        (BOUND, others & parameters.at_bound(z)),
        (PRIOR, flat & np.isin(np.arange(len(flat)), list(problem.priors))),
        (BOUND, others & (z > 0) & _has_run_off(profiling, z, 1, ["logit"])),
        (POSITIVITY, others & _has_run_off(profiling, z, 0, ["log", "logit"])),
    ):
        if holders.any():
            return End(cause, tuple(np.array(parameters.names)[holders].tolist()))
    return End(MODEL)


def _has_run_off(profiling: Profiling, z: Floats, side: int, scales: Sequence[str]) -> Mask:
    """Parameters on these scales that fit all the way to that side, and are far along it at `z`."""
    sign = 2 * side - 1
    far, near = (
        np.array([profile.outermost(end)[profile.index] for profile in profiling.profiles])
        for end in (side, 1 - side)
    )
    edge = np.array([profile.window[side] for profile in profiling.profiles])
    is_on = np.isin(profiling.refiner.problem.parameters.scales, scales)
    return is_on & (sign * (far - edge) >= 0) & (sign * (z - near) > _RUN_OFF)
