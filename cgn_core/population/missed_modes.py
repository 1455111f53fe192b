"""Whether some subject's search has stopped at a poor mode.

The objective tries further starts only where they are likely to be needed. Trying them for every
subject and effect costs several times as much, so that is done here, at the points that matter.
"""

import numpy as np

from cgn_core.arrays import Floats
from cgn_core.population.jobs import Jobs
from cgn_core.population.likelihood import Population
from cgn_core.problems.problem import Problem

_STARTS = (-2.0, -1.0, 1.0, 2.0)  # along each effect, in its sds
_MATERIAL = 1.0  # of one subject, in -2 log L
_MOST_NAMED = 5


def missed_modes(problem: Problem, x: Floats) -> str:
    """A warning about this point, or nothing."""
    model = problem.model
    if not isinstance(model, Population) or model.subjects.likelihood == "fo":
        return ""
    with np.errstate(all="ignore"):
        usual = Jobs(model.subjects, x[None])
        lowest = (found := usual.search().at_u.value).copy()
        for u in np.multiply.outer(_STARTS, np.eye(usual.size)).reshape(-1, usual.size):
            start = (usual.zero + u, usual.correction)
            value = Jobs(model.subjects, x[None], start=start).search().at_u.value
            lowest = np.fmin(lowest, value)
        excess = np.nan_to_num(found - lowest, posinf=0)
    names = np.array(model.subjects.names)[excess > _MATERIAL]
    if not len(names):
        return ""
    shown = ", ".join(names[:_MOST_NAMED]) + " and others" * (len(names) > _MOST_NAMED)
    return (
        f"the random effects of subject {shown} stop at a poor local mode, so the objective is "
        f"about {excess.sum():.0f} too high there."
    )
