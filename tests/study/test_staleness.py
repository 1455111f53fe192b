"""Whenever a study exits 0, its results are those of a fresh directory."""

import json
import shutil

import pytest

from cgn_core.study import work
from cgn_core.study.connection import alone
from cgn_core.study.plan import Plan
from cgn_core.study.receipts import marker_of, write_receipt
from cgn_core.study.staleness import outdated_markers, withdraw_outdated
from cgn_core.study.workflow import _argument
from tests.support.damage import DAMAGES
from tests.support.sequences import Files, Sequence
from tests.support.studies import new_study

pytestmark = pytest.mark.xdist_group("staleness")


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("sequences")


@pytest.mark.slow
def test_corrected_data_reach_the_report_after_a_stop_and_an_edit_under_way(scratch):
    sequence = Sequence(100, scratch)
    sequence.edit("data")
    sequence.until("fit")
    assert "out of date" in (sequence.study / "reports/mini/tiny.html").read_text()
    assert not (sequence.study / "results/mini/tiny/analysis.zarr").exists()
    sequence.edited_meanwhile("data", "rule page:")
    assert "has changed since the study started" in (sequence.study / "output.txt").read_text()
    sequence.finish()
    assert sequence.checked == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_random_sequence_ends_as_a_fresh_directory(scratch, seed):
    sequence = Sequence(seed, scratch)
    sequence.run()
    assert sequence.checked


def plan_of(study):
    return Plan([study / "config/config.yaml"], {}, study)


def run_jobs(study):
    with alone():
        for name, order in plan_of(study).jobs():
            work.JOBS[name].work(order)
            write_receipt(name, order)


def due(study):
    return [marker.stem for marker in outdated_markers(plan_of(study))]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = new_study(tmp_path_factory.mktemp("finished"))
    Files(seeds=True).write(study)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(study)
        run_jobs(study)
    return study


@pytest.fixture
def study(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "study", symlinks=True))
    return tmp_path / "study"


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_damage_makes_its_job_due_and_all_that_follow(study, damage):
    jobs = ["index", "page", "analysis", "seed-1"]
    assert due(study) == []
    for count, file in [
        (1, "reports/mini/index/verdicts.csv"),
        (2, "reports/mini/tiny.html"),
        (3, "results/mini/tiny/analysis.zarr/upper/0"),
        (4, "results/mini/tiny/lm/seed-1.zarr/x/0.0.0"),
    ]:
        damage(study / file)
        assert due(study) == jobs[:count]


def test_the_empty_markers_of_an_earlier_release_vouch_for_nothing(study):
    for job in plan_of(study).jobs():
        marker_of(*job).write_text("")
    assert due(study) == ["index", "page", "analysis", "seed-1", "seed-0"]


@pytest.mark.parametrize("data", [False, True])
def test_a_run_that_has_left_the_study_stays_only_while_its_files_do(study, data):
    Files(data=data).write(study)
    for marker in outdated_markers(plan_of(study)):
        marker.unlink()
    withdraw_outdated(plan_of(study))
    assert (study / "results/mini/tiny/lm/seed-1.zarr").exists() != data
    assert len(list(study.glob("results/mini/.replaced/*/tiny/lm/seed-1.zarr"))) == data


def test_a_compact_study_packs_its_finished_runs_without_repeating_them(study, caplog):
    Files(seeds=True, compact=True).write(study)
    with caplog.at_level("INFO"):
        run_jobs(study)
    assert "the stored analysis is used" in caplog.text
    stores = sorted(path.name for path in (study / "results/mini/tiny").rglob("*"))
    assert stores == ["analysis.zarr.zip", "lm", "seed-0.zarr.zip", "seed-1.zarr.zip"]
    assert not list(study.glob("reports/mini/tiny/*.csv"))
    assert 'href="data:text/csv;base64,' in (study / "reports/mini/tiny.html").read_text()
    assert due(study) == []


def test_an_order_too_long_for_a_command_line_goes_by_file(study):
    names = [f"problem-{number}" for number in range(20_000)]
    order = plan_of(study).index_order().model_copy(update={"problems": names})
    assert len(json.dumps(names)) > 2**17 > 100 > len(_argument(order))
    assert work.order_in("index", _argument(order)) == order
