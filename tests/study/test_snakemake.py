"""Miniature studies through real Snakemake and Dask."""

import os
import re
import shutil
import signal

import pytest
import xarray as xr
from distributed import LocalCluster

import cgn_core as cgn
from tests.support.locks import lock_holder
from tests.support.places import BIN, command, eventually, example, without_clock
from tests.support.studies import (
    configure,
    in_background,
    iterations_stored,
    new_study,
    processes_in,
    snakemake,
)


def planned_fits(directory):
    output = snakemake(directory, "--dry-run")
    return set(
        re.findall(r"wildcards: problem=(\S+), solver=(\S+),", output.stdout + output.stderr)
    )


def test_a_study_runs_and_reruns_only_what_changed(tmp_path):
    config = {
        "problems": {"theophylline": {}, "ratio": {"solvers": ["cgn"], "seeds": [5]}},
        "solvers": {"cgn": {}, "wide": {"solver": "lm", "difference_step": 1e-3}},
        "seeds": [0, 1],
        "seeds_per_job": 2,
        "points": 20,
        "iterations": 8,
    }
    study = new_study(tmp_path / "my study", **config)
    result = snakemake(study)
    assert result.returncode == 0, result.stderr
    assert f"Report: {study}/reports/mini/index.html" in result.stderr
    assert not processes_in(study)
    stores = cgn.open_study(study / "results/mini")
    expected = cgn.fit(example("theophylline"), "lm", 20, 1, 8, difference_step=1e-3)
    xr.testing.assert_identical(
        without_clock(stores["theophylline", "wide", 1]), without_clock(expected)
    )
    assert len(stores) == 5
    assert stores.analysis("theophylline").verdict.values.tolist() == [
        "multimodal",
        "identifiable",
        "multimodal",
    ]
    assert "theta1 / theta2" in (study / "results/mini/ratio/analysis/combinations.csv").read_text()

    config["solvers"]["wide"]["iterations"] = 9
    configure(study, **config)
    data = study / "config/problems/ratio.csv"
    data.write_text(data.read_text() + "1,6,6.2\n")
    assert planned_fits(study) == {("theophylline", "wide"), ("ratio", "cgn")}
    assert snakemake(study, "--until", "fit", "--config", "cluster={mode: none}").returncode == 0
    assert (
        "continuing after iteration 8"
        in (study / "logs/mini/theophylline/wide/seed-0.log").read_text()
    )
    (replaced,) = study.glob("results/mini/.replaced/*/ratio/cgn/seed-5.zarr")
    assert (
        xr.open_zarr(replaced).sizes["observation"],
        stores["ratio", "cgn", 5].sizes["observation"],
    ) == (5, 6)
    shutil.rmtree(study / "results/mini/theophylline/cgn/seed-1.zarr")
    (study / "results/mini/ratio/cgn/seed-5.zarr/objective/0.0").unlink()
    assert planned_fits(study) == {("theophylline", "cgn"), ("ratio", "cgn")}


def test_a_bad_study_stops_before_any_job_with_one_message(tmp_path):
    study = new_study(tmp_path / "study", problems=["ratio"], solvers=["cgn"])
    (study / "other.yaml").write_text("study: other\nproblems: [ratio]\nsolvers: [cng]\n")
    result = snakemake(study, "--configfile", "other.yaml")
    assert result.returncode != 0
    assert (
        "other.yaml, line 3: solvers.cng: unknown solver 'cng'. Did you mean 'cgn'?"
        in result.stderr
    )
    assert "Traceback" not in result.stderr
    assert not (study / "results").exists()


@pytest.mark.slow
def test_a_failed_run_is_named_in_the_report_of_the_others(tmp_path):
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as own:
        cluster = {"mode": "existing", "address": own.scheduler_address}
        study = new_study(
            tmp_path / "study",
            problems=["ratio"],
            solvers=["lm"],
            seeds=2,
            seeds_per_job=2,
            points=8,
            cluster=cluster,
        )
        (study / "results/mini/ratio/lm").mkdir(parents=True)
        (study / "results/mini/ratio/lm/seed-0.zarr").write_text("in the way")
        result = snakemake(study)
    assert result.returncode != 0
    index = (study / "reports/mini/index.html").read_text()
    assert re.search("lm seed 0: .*is not a store", index)
    assert "theta1 / theta2" in index


@pytest.mark.slow
def test_after_ctrl_c_or_a_kill_nothing_is_left_and_the_same_command_continues(tmp_path):
    cluster = {"mode": "per_job", "workers": {"local": 1}}
    study = new_study(
        tmp_path / "study",
        problems=["slow"],
        solvers=["cgn"],
        points=12,
        iterations=16,
        analysis=False,
        cluster=cluster,
    )
    store = study / "results/mini/slow/cgn/seed-0.zarr"
    for number in (signal.SIGINT, signal.SIGKILL):
        reached = iterations_stored(store)
        with in_background(study) as process:
            eventually(lambda reached=reached: iterations_stored(store) > reached)
            assert "running" in command(BIN / "cgn", "status", cwd=study).stdout
            os.killpg(process.pid, number)
            assert process.wait(60) != 0
        eventually(lambda: not processes_in(study), 30)
        assert iterations_stored(store) < 16
        configure(
            study,
            problems=["slow"],
            solvers=["cgn"],
            points=12,
            iterations=16,
            analysis=False,
            cluster={"workers": {"local": 1}},
        )
    (study / "config/problems/hurry").touch()
    assert snakemake(study, "--until", "fit").returncode == 0
    expected = cgn.fit(
        cgn.load_problem(study / "config/problems/slow.yaml"), "cgn", 12, iterations=16
    )
    xr.testing.assert_identical(without_clock(xr.open_zarr(store)), without_clock(expected))


@pytest.mark.slow
def test_a_study_that_runs_on_another_node_is_left_alone(tmp_path):
    study = new_study(tmp_path / "study", problems=["ratio"], solvers=["cgn"])
    key, lease = study / ".snakemake/cgn/mini/key.pem", study / "results/mini/.jobs/lease"
    for path in (key, lease):
        path.parent.mkdir(parents=True)
    key.write_text("in use")
    (marker := lease.parent / "ratio/analysis.done").parent.mkdir()
    marker.touch()
    with lock_holder(lease, "another-node", 30):
        result = snakemake(study)
    assert "already running" in result.stderr
    assert key.read_text() == "in use"
    assert marker.exists()


@pytest.mark.slow
def test_an_interrupted_analysis_leaves_the_former_and_continues(tmp_path):
    config = {"problems": ["slow"], "solvers": ["cgn"], "points": 8, "cluster": {"mode": "none"}}
    study = new_study(tmp_path / "study", **config, analysis={"budget_seconds": 0})
    hurry, log = study / "config/problems/hurry", study / "logs/mini/slow/analysis.log"
    hurry.touch()
    assert snakemake(study, "--until", "analyse").returncode == 0
    hurry.unlink()
    configure(study, **config, analysis={"starts": 2})
    with in_background(study) as process:
        eventually(lambda: log.exists() and "analysing" in log.read_text(), 120)
        os.killpg(process.pid, signal.SIGKILL)
    assert cgn.open_study(study / "results/mini").analysis("slow").unfinished
    hurry.touch()
    assert snakemake(study, "--until", "analyse").returncode == 0
    assert "continuing the analysis" in log.read_text()
    assert not cgn.open_study(study / "results/mini").analysis("slow").unfinished
