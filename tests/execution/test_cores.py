import threading

import numpy as np
import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core import cores
from cgn_core.analysis import local_fits
from cgn_core.execution import evaluators
from tests.support.places import example, without_clock


@pytest.fixture
def threads_used(monkeypatch):
    """Everything counts as worth a thread. Gives those on which the model has run."""
    monkeypatch.setattr(cores, "LEAST_NUMBERS", 1)
    used, simulate, spread = set(), evaluators.timed_simulation, cores.spread

    def noting(*arguments, **options):
        used.add(threading.get_ident())
        return simulate(*arguments, **options)

    def spread_over_two_at_least(function, items):
        """On a busy machine the caller could finish every item before a helper wakes."""
        first_two = threading.Barrier(2 if len(items) > 1 and cores.threads() > 1 else 1)

        def work(index):
            if index < 2:
                first_two.wait(60)
            return function(items[index])

        return spread(work, range(len(items)))

    monkeypatch.setattr(evaluators, "timed_simulation", noting)
    monkeypatch.setattr(cores, "spread", spread_over_two_at_least)
    return used


@pytest.mark.parametrize("name", ["pbpk_multidose", "theophylline_population"])
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("search", {"evaluations": 1200}),
        ("lm", {"iterations": 3}),
        ("cgn", {"iterations": 3}),
        ("cgn-memory", {"iterations": 6, "cluster_iterations": 4}),
    ],
)
def test_a_fit_is_the_same_to_the_bit_on_any_number_of_threads(threads_used, name, solver, options):
    def fit(threads):
        with cores.using(threads):
            return without_clock(cgn.fit(example(name), solver, 11, **options))

    alone = fit(1)
    assert len(threads_used) == 1
    xr.testing.assert_identical(fit(4), alone)
    assert len(threads_used) > 1


def test_so_is_an_analysis(threads_used, theophylline, monkeypatch):
    monkeypatch.setattr(local_fits, "_WORK_OF_A_GROUP", 1)
    run = cgn.fit(theophylline, "cgn", 20)
    with cores.using(1):
        alone = cgn.analyse(theophylline, run, bootstrap=30)
    with cores.using(3):
        xr.testing.assert_identical(cgn.analyse(theophylline, run, bootstrap=30), alone)


def test_users_code_stays_on_the_callers_thread(threads_used):
    problem = cgn.Problem.from_function(np.square, [2.0, 3], {"a": (1, 9), "b": (1, 9)})
    with cores.using(3):
        cgn.analyse(problem, cgn.fit(problem, "lm", 9), tolerance=0.1)
    assert threads_used == {threading.get_ident()}


def test_an_error_on_another_thread_reaches_the_caller():
    barrier, caller = threading.Barrier(2), threading.get_ident()

    def work(_):
        barrier.wait(10)
        if threading.get_ident() != caller:
            raise MemoryError

    with cores.using(2), pytest.raises(MemoryError):
        cores.spread(work, [1, 2])


def test_the_environment_can_set_the_threads(monkeypatch):
    monkeypatch.setenv("CGN_THREADS", "5")
    assert cores.threads() == 5
    monkeypatch.setenv("CGN_THREADS", "all")
    with pytest.raises(cgn.InputError, match="CGN_THREADS"):
        cores.threads()
