"""A study's jobs, without Snakemake."""

import json
import threading

import pytest

from cgn_core.storage.completeness import is_whole
from cgn_core.storage.locks import locked
from cgn_core.study.orders import FitOrder
from cgn_core.study.work import JOBS, perform_on_worker
from tests.support.places import PROBLEMS

ORDER = json.dumps(
    {
        "study": "mini",
        "problem": "ratio",
        "file": str(PROBLEMS / "ratio.yaml"),
        "label": "cgn",
        "solver": "cgn",
        "settings": {"points": 5, "iterations": 2},
        "seeds": [0],
    }
)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "results/mini/ratio/cgn/seed-0.zarr"


@pytest.mark.parametrize("lost", [["objective/0.0"], [".zmetadata", "iteration/.lock"]])
def test_a_purged_store_is_set_aside_and_made_again(store, lost):
    assert perform_on_worker("fit", ORDER) == 0
    for name in lost:
        (store / name).unlink()
    assert perform_on_worker("fit", ORDER) == 0
    assert is_whole(store)
    assert len(list(store.parents[2].glob(".replaced/*/ratio/cgn/seed-0.zarr"))) == 1


def test_a_job_waits_for_the_same_job_of_a_killed_study(store):
    lease = JOBS["fit"].log(FitOrder.model_validate_json(ORDER)).with_suffix(".lease")
    lease.parent.mkdir(parents=True)
    job = threading.Thread(target=perform_on_worker, args=("fit", ORDER))
    with locked(lease, ""):
        job.start()
        job.join(2)
        assert not store.exists()
    job.join(60)
    assert is_whole(store)
