"""The public functions name a wrong argument."""

import pytest

import cgn_core as cgn


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("fit", ()),
        ("structure", ()),
        ("analyse", (None,)),
        ("design", (None,)),
        ("replicates", (2,)),
    ],
)
def test_a_path_is_not_a_problem(name, more):
    with pytest.raises(cgn.InputError, match=f"{name}: `problem` must be .* not a str"):
        getattr(cgn, name)("problem.yaml", *more)


@pytest.mark.parametrize("run", [None, "run.zarr", [1.0]])
def test_analyse_needs_a_run(theophylline, run):
    with pytest.raises(cgn.InputError, match="`run` must be what `fit` returned"):
        cgn.analyse(theophylline, run)


def test_first_points_by_name_are_refused_with_the_order(theophylline):
    with pytest.raises(cgn.InputError, match="in the order ka, CL, V"):
        cgn.fit(theophylline, start={"ka": 1})
