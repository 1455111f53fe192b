"""First points that are given: those with labels are matched by name."""

import numpy as np
import pytest

import cgn_core as cgn

RANGES = {"a": (1, 2), "b": (10, 20), "c": (100, 200)}


def problem_with(names):
    return cgn.Problem.from_function(np.sort, np.ones(len(names)), {n: RANGES[n] for n in names})


@pytest.fixture(scope="module")
def run():
    return cgn.fit(problem_with("abc"), "lm", points=3, iterations=0)


@pytest.mark.parametrize("names", ["cab", "ca"])
@pytest.mark.parametrize(
    "form",
    [
        lambda run: run,
        lambda run: run.x[-1],
        lambda run: run.x[-1].T,
        lambda run: run.x[-1, 0],
        lambda run: run.x[-1].to_pandas().assign(note="text"),
        lambda run: run.x[-1].T.to_pandas(),
        lambda run: run.x[-1, 0].to_pandas(),
    ],
)
def test_labelled_points_are_matched_by_name(run, form, names):
    first = cgn.fit(problem_with(names), "lm", iterations=0, start=form(run)).x[0]
    for name in names:
        expected = run.x[-1, : len(first)].sel(parameter=name).values
        assert first.sel(parameter=name).values == pytest.approx(expected)


def test_a_table_without_names_is_taken_in_order(run):
    table = run.x[-1].drop_vars("parameter").to_pandas()
    first = cgn.fit(problem_with("abc"), "lm", iterations=0, start=table).x[0]
    assert first.values == pytest.approx(table.values)


def test_parameters_that_a_run_lacks_are_named(run):
    with pytest.raises(cgn.InputError, match="no values for c, a, only for b"):
        cgn.fit(problem_with("cba"), start=run.sel(parameter=["b"]))


def test_a_dataset_that_is_no_run_is_refused(run):
    with pytest.raises(cgn.InputError, match="not a run"):
        cgn.fit(problem_with("abc"), start=run.drop_vars("x"))
