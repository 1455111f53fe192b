"""The predictive check treats simulated values as the assay and `censored` treated the data."""

import numpy as np
import pytest
from scipy import stats

from cgn_core.analysis.predictive_check import predictive_check

SUBJECTS, MEANS, LIMIT = 200, np.array([4.0, 3.0, 2.0, 1.0]), 2.0
TRUTH, SPREAD = np.array([1.0, 0.64]), 1.0  # an omega of 0.8^2, and an sd of 0.6
_RNG = np.random.default_rng(0)
VALUES = MEANS + _RNG.normal(0, 0.8, (SUBJECTS, 1)) + _RNG.normal(0, 0.6, (SUBJECTS, 4))


@pytest.fixture
def checked(problem_of):
    def check(x=TRUTH, **options):
        cells = np.where(VALUES < LIMIT, "BLQ", VALUES.astype(str))
        rows = [f"{i},{t + 1},{cell}" for (i, t), cell in np.ndenumerate(cells)]
        problem = problem_of(
            "y = 5 - k * t + eta",
            "\n".join(["ID,TIME,DV", *rows]),
            observe={"y": {"sd": 0.6}},
            random=[{"names": ["eta"], "omega": 0.5}],
            data_options={"censored": "drop", **options},
        )
        return predictive_check(problem, x, 0.99, 0)

    return check


def is_inside(check):
    return (check.vpc_lower <= check.vpc_observed) & (check.vpc_observed <= check.vpc_upper)


@pytest.mark.parametrize("options", [{"lloq": LIMIT}, {}])
def test_under_drop_the_bands_are_those_of_the_truncated_distribution(checked, options):
    check = checked(**options)
    assert check.vpc_time.values.tolist() == [1, 2, 3, 4]
    kept = [own[own >= LIMIT] for own in VALUES.T]
    assert check.vpc_observed.values == pytest.approx(
        np.array([np.percentile(own, [5, 50, 95]) for own in kept])
    )
    truncated = stats.truncnorm((LIMIT - MEANS[:, None]) / SPREAD, np.inf, MEANS[:, None], SPREAD)
    exact = truncated.ppf([0.05, 0.5, 0.95])
    assert ((check.vpc_lower <= exact) & (exact <= check.vpc_upper)).all()
    assert (check.vpc_lower >= LIMIT).all()
    assert is_inside(check).all()


def test_a_wrong_model_is_still_rejected_even_if_it_leaves_nothing_above_the_limit(checked):
    check = checked(np.array([3.0, 0.64]), lloq=LIMIT)
    assert not is_inside(check).sel(percentile=50).values[[0, -1]].any()
