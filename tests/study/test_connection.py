"""What a job makes of a cluster that is gone."""

import psutil
import pytest

from cgn_core.errors import RunError
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.execution.clusters import KeeperOrder
from cgn_core.execution.evaluators import Evaluator
from cgn_core.storage.locks import locked
from cgn_core.study.connection import access, serving
from cgn_core.study.orders import Places


def test_a_job_outlasts_a_terminated_scheduler_but_not_its_study(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    places = Places("mini")
    order = KeeperOrder(
        settings=ClusterSettings(patience_seconds=0), local_workers=1, on_demand=True
    )
    with locked(tmp_path / "lease", "") as lock, serving(places, order, lock):
        directory = str(places.private.absolute())
        (keeper,) = [own for own in psutil.Process().children() if directory in own.cmdline()]
        keeper.terminate()
        keeper.wait(60)
        assert not list(places.private.glob("*.pem"))
        with access(places) as evaluator_for:
            assert evaluator_for is Evaluator
        assert "goes on by itself" in caplog.text
    with pytest.raises(RunError, match="its Snakemake has ended"), access(places):
        pass
