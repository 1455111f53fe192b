import json
import os
import signal
import socket
import ssl
import stat
import threading
import time
from contextlib import nullcontext

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, Security

import cgn_core as cgn
from cgn_core.analysis import local_fits
from cgn_core.execution import scattering
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.execution.clusters import (
    KeeperOrder,
    connected,
    keys_in,
    private_directory,
    running_cluster,
)
from cgn_core.execution.fitting import prepare_fit
from cgn_core.execution.scattering import DaskEvaluator
from cgn_core.execution.sending import Sender
from cgn_core.files.documents import Document
from tests.support.places import eventually, example, without_clock

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def cluster():
    with private_directory() as directory:
        with running_cluster(
            directory, KeeperOrder(settings=ClusterSettings(), local_workers=2), directory
        ) as address:
            (keeper,) = [p for p in psutil.Process().children() if str(directory) in p.cmdline()]
            yield address, directory, keeper
            processes = [keeper, *keeper.children(recursive=True)]
        assert not [p for p in psutil.wait_procs(processes, 10)[1] if p.status() != "zombie"]


@pytest.fixture(scope="module")
def client(cluster):
    with connected(cluster[0], keys_in(cluster[1])) as client:
        yield client


@pytest.mark.parametrize(
    ("name", "solver", "points"),
    [
        ("pbpk_multidose", "cgn", 41),
        ("pbpk_multidose", "lm", 9),
        ("theophylline_population", "bfgs", 2),
    ],
)
def test_results_are_the_same_to_the_bit_for_any_chunking(
    client, monkeypatch, name, solver, points
):
    arguments = {"problem": example(name), "solver": solver, "points": points, "iterations": 3}
    here = without_clock(cgn.fit(**arguments))
    xr.testing.assert_identical(without_clock(cgn.fit(**arguments, client=client)), here)
    for chunks in (1, 7):
        monkeypatch.setattr(
            DaskEvaluator, "chunk_count", lambda _, points, chunks=chunks: min(points, chunks)
        )
        xr.testing.assert_identical(without_clock(cgn.fit(**arguments, client=client)), here)


def test_every_iteration_is_spread_over_the_workers(client):
    def which_process(x):
        time.sleep(0.01)
        return [1e-9 * x[0], os.getppid()]

    run = cgn.fit(
        cgn.Problem.from_function(which_process, [0, 0], {"a": (1, 2)}),
        "cgn",
        16,
        iterations=2,
        client=client,
    )
    assert set(run.prediction[..., 1].values.ravel()) == set(client.run(os.getpid).values())


def test_a_model_that_kills_its_process_costs_one_point_and_reaches_the_store(client):
    def fragile(x):
        return os.abort() if x[0] > 9 else x

    run = cgn.fit(
        cgn.Problem.from_function(fragile, [2.0], {"a": (1, 10)}),
        "cgn",
        32,
        iterations=1,
        client=client,
    )
    assert run.failure_causes[-1].sel(cause="crashed") == run.failures[-1] > 0
    assert json.loads(run.failure_examples) == {"crashed": "killed by signal 6"}
    assert np.isfinite(run.objective).all()


def test_a_command_runs_on_workers(client, problem_of, tmp_path):
    (tmp_path / "model.sh").write_text("tail -n 1 parameters.csv > predictions.csv")
    run = cgn.fit(problem_of(data="DV\n2", command=["sh", "model.sh"]), "lm", 3, client=client)
    assert run.x[-1].values == pytest.approx(2)


def test_a_lost_worker_costs_nothing(client):
    def slow(x):
        time.sleep(0.03)
        return x**2

    problem = cgn.Problem.from_function(slow, [2.0], {"a": (1, 10)})
    victim = next(iter(client.run(os.getpid).values()))
    threading.Timer(0.6, os.kill, (victim, signal.SIGKILL)).start()
    run = cgn.fit(problem, "cgn", 10, iterations=5, client=client)
    assert not psutil.pid_exists(victim)
    xr.testing.assert_identical(
        without_clock(run), without_clock(cgn.fit(problem, "cgn", 10, iterations=5))
    )


def test_the_cluster_is_private(cluster):
    address, directory, keeper = cluster
    assert address.startswith("tls://127.0.0.1:")
    assert stat.S_IMODE(directory.stat().st_mode) == 0o700
    assert stat.S_IMODE((directory / "key.pem").stat().st_mode) == 0o600
    sockets = [c for p in (keeper, *keeper.children(recursive=True)) for c in p.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
    for target, security in (
        (address.replace("tls", "tcp"), None),
        (address, Security.temporary()),
    ):
        with pytest.raises(OSError, match=r"[Cc]onnect|TLS|SSL|closed"):
            Client(target, security=security, timeout=1, set_as_default=False)
    # The scheduler itself refuses one who trusts its certificate but has no key.
    trusting = ssl.create_default_context(cafile=directory / "certificate.pem")
    trusting.check_hostname = False
    connection = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 5)
    with (
        pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"),
        trusting.wrap_socket(connection) as tls,
    ):
        tls.recv(1)


def test_without_workers_a_job_says_so_and_evaluates_itself(theophylline, caplog):
    with Client(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", set_as_default=False
    ) as empty:
        fit = prepare_fit(theophylline, "cgn", 0, {"points": 9, "iterations": 3}, Document("test"))
        fit.evaluator = DaskEvaluator(theophylline, Sender(theophylline, empty, patience=0.5))
        run = fit.run(None).into_dataset()
    assert "No Dask worker has come" in caplog.text
    xr.testing.assert_identical(
        without_clock(run), without_clock(cgn.fit(theophylline, "cgn", 9, iterations=3))
    )


def _tasks(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def test_a_batch_is_sent_only_if_it_is_worth_it_or_on_request(client, pbpk, monkeypatch):
    x = np.tile(pbpk.nominal, (40, 1))
    for always, worth, is_sent in ((False, 1e9, False), (False, 1e-9, True), (True, 1e9, True)):
        monkeypatch.setattr(scattering, "WORTH_SENDING", worth)
        before, evaluator = _tasks(client), DaskEvaluator(pbpk, Sender(pbpk, client), always)
        assert np.array_equal(evaluator.simulate(x, None).prediction, pbpk.predict(x))
        assert (_tasks(client) > before) == is_sent


def test_an_analysis_sends_whole_profiles_and_ends_the_same(client, theophylline, monkeypatch):
    monkeypatch.setattr(local_fits, "_WORK_OF_A_GROUP", 1)
    run, sent, results = cgn.fit(theophylline, "cgn", 20), [], Sender.results

    def noting(self, work, items):
        sent.append(work.func.__name__)
        return results(self, work, items)

    monkeypatch.setattr(Sender, "results", noting)
    xr.testing.assert_identical(
        cgn.analyse(theophylline, run, client=client, bootstrap=30),
        cgn.analyse(theophylline, run, bootstrap=30),
    )
    assert "_step" in sent


@pytest.fixture
def in_threads():
    with Client(
        n_workers=0,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    ) as client:
        yield client


def _where(_problem, seconds):
    time.sleep(seconds)
    return "Dask" in threading.current_thread().name


def test_a_worker_that_comes_late_takes_the_rest_of_the_batch(in_threads, theophylline):
    on_worker = []
    for _, place in Sender(theophylline, in_threads, 0).results(
        _where, dict.fromkeys(range(30), 0.1)
    ):
        if not on_worker:
            in_threads.cluster.scale(1)
            in_threads.wait_for_workers(1)
        on_worker.append(place)
    assert len(on_worker) == 30
    assert not on_worker[0]
    assert sum(on_worker) > 10


def test_a_paused_worker_does_not_count_as_present(in_threads, theophylline):
    with dask.config.set({"distributed.worker.memory.pause": 1e-9}):
        in_threads.cluster.scale(1)
        eventually(lambda: in_threads.nthreads() and not in_threads.cluster.scheduler.running)
    assert dict(Sender(theophylline, in_threads, 0.2).results(_where, {0: 0})) == {0: False}


@pytest.mark.parametrize("may_go_on", [True, False])
def test_a_job_that_loses_its_scheduler_goes_on_if_it_may(in_threads, theophylline, may_go_on):
    sender = Sender(theophylline, in_threads, None, lambda: may_go_on)
    threading.Timer(0.3, in_threads.cluster.close).start()
    with nullcontext() if may_go_on else pytest.raises(cgn.RunError, match="scheduler is gone"):
        assert dict(sender.results(_where, {0: 0, 1: 0})) == {0: False, 1: False}
