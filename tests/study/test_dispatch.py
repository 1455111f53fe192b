"""Whole jobs on Dask workers."""

import gc
import time

from distributed import Client

from cgn_core.study import dispatch
from tests.support.places import eventually


def test_a_finished_job_is_forgotten_so_that_a_lost_worker_does_not_repeat_it(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(dispatch, "_LOOK_SECONDS", 0.01)
    monkeypatch.setattr(dispatch, "perform_on_worker", lambda *_: time.sleep(0.2) or 0)
    place = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **place) as client:
        dispatcher = dispatch.Dispatcher(client, [], None, patience=0, threads=1)
        gc.disable()  # which is rare in an idle Snakemake
        try:
            assert dispatcher._on_worker("fit", "{}", tmp_path / "log") == 0
            eventually(lambda: not client.cluster.scheduler.tasks, 10)
        finally:
            gc.enable()
