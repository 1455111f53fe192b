import json
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.storage.archives import pack, unpack
from cgn_core.storage.files import replacing
from cgn_core.storage.reading import runs_at
from cgn_core.storage.writer import open_writer
from tests.support.places import ROOT, command, example, without_clock

FIXTURE = ROOT / "tests/fixtures/format-1.zip"


def test_plain_xarray_opens_a_store_without_a_warning_or_this_package(theophylline, tmp_path):
    run = cgn.fit(theophylline, "cgn", store=tmp_path / "run.zarr")
    script = (
        "import sys, xarray; ds = xarray.open_zarr('run.zarr'); print(float(ds.objective.min()));"
        "xarray.open_zarr('run.zarr', consolidated=False).load(); assert 'cgn_core' not in "
        "sys.modules"
    )
    result = command(sys.executable, "-W", "error", "-c", script, cwd=tmp_path)
    assert (result.stderr, float(result.stdout)) == ("", run.objective.min())
    assert run.x.dims == ("iteration", "point", "parameter")
    assert {"subject", "time", "output"} <= set(run.observed.coords)
    assert sum(path.is_file() for path in tmp_path.rglob("*")) < 100


def test_predictions_can_be_kept_for_the_final_cluster_alone(theophylline, tmp_path):
    for iterations in (2, 4):
        cgn.fit(
            theophylline,
            points=8,
            iterations=iterations,
            predictions="final",
            store=tmp_path / "run.zarr",
        )
    stored = xr.open_zarr(tmp_path / "run.zarr")
    np.testing.assert_array_equal(stored.prediction, theophylline.predict(stored.x[-1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": "ratio"}, "another model or data"),
        ({"seed": 1}, "seed 0, not 1"),
        ({"gamma": 1}, "solver_options"),
        ({"solver": "lm"}, "solver cgn, not lm"),
        ({"iterations": 1}, "holds 3 iterations"),
    ],
)
def test_another_run_is_neither_resumed_nor_overwritten(tmp_path, change, message):
    def fit(problem="theophylline", **arguments):
        return cgn.fit(
            example(problem),
            **{
                "solver": "cgn",
                "points": 8,
                "iterations": 3,
                "store": tmp_path / "run.zarr",
                **arguments,
            },
        )

    first = fit()
    with pytest.raises(cgn.InputError, match=message):
        fit(**change)
    xr.testing.assert_identical(first, xr.open_zarr(tmp_path / "run.zarr"))


def test_a_function_whose_captured_values_changed_is_another_model(tmp_path):
    def scaled_by(factor):
        return cgn.Problem.from_function(lambda x: factor * x, [1.0], {"a": (0.1, 10)})

    for iterations in (1, 2):
        cgn.fit(scaled_by(2), points=5, iterations=iterations, store=tmp_path / "run.zarr")
    with pytest.raises(cgn.InputError, match="gave other predictions"):
        cgn.fit(scaled_by(3), points=5, store=tmp_path / "run.zarr")


def test_a_finished_run_keeps_no_large_checkpoint_and_can_still_be_extended(tmp_path):
    times = np.linspace(0, 5, 20_000)
    problem = cgn.Problem.from_function(
        lambda x: x[:, :1] * np.exp(-x[:, 1:] * times),
        3 * np.exp(-0.5 * times) + 0.01 * np.cos(1e3 * times),
        {"a": (0.5, 20), "k": (0.05, 3)},
        vectorized=True,
    )

    def fit(iterations, store=tmp_path / "run.zarr"):
        return cgn.fit(problem, "cgn-memory", 20, iterations=iterations, store=store)

    first = fit(2)
    size = sum(path.stat().st_size for path in tmp_path.rglob("*"))
    assert size < 1.5 * first.prediction.nbytes
    xr.testing.assert_identical(fit(2), first)
    xr.testing.assert_identical(without_clock(fit(3)), without_clock(fit(3, None)))


def test_a_packed_run_is_one_file_that_opens_as_its_directory_did(theophylline, tmp_path):
    store = tmp_path / "theophylline/cgn/seed-0.zarr"
    run = cgn.fit(theophylline, "cgn", 8, iterations=2, store=store)
    pack(store)
    assert [path.name for path in store.parent.iterdir()] == ["seed-0.zarr.zip"]
    xr.testing.assert_identical(xr.open_zarr(f"zip::{store}.zip"), run)
    study = cgn.open_study(tmp_path)
    xr.testing.assert_identical(study["theophylline", "cgn", 0], run)
    assert study.table().status.tolist() == ["finished"]
    assert runs_at(store) == runs_at(store.parent) == list(study)
    unpack(store)
    assert [path.name for path in store.parent.iterdir()] == ["seed-0.zarr"]
    longer = cgn.fit(theophylline, "cgn", 8, iterations=3, store=store)
    assert longer.seconds[:3].equals(run.seconds)


def test_two_files_of_a_folder_can_be_replaced_at_once(tmp_path):
    with replacing(tmp_path / "a") as first, replacing(tmp_path / "b") as second:
        first.write(b"a")
        second.write(b"b")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "a", "b": "b"}


def test_runs_of_different_data_are_not_stacked(theophylline, tmp_path):
    for seed, problem in enumerate([theophylline, example("ratio")]):
        cgn.fit(problem, "cgn", 5, seed, 1, store=tmp_path / f"p/cgn/seed-{seed}.zarr")
    with pytest.raises(cgn.InputError, match="different models or data"):
        cgn.open_study(tmp_path).sel("p")


def test_a_second_writer_and_a_foreign_directory_are_refused(theophylline, tmp_path):
    with (
        open_writer(tmp_path / "run.zarr", 1),
        pytest.raises(cgn.InputError, match="another process is writing"),
    ):
        cgn.fit(theophylline, store=tmp_path / "run.zarr")
    (tmp_path / "thesis.txt").write_text("years of work")
    with pytest.raises(cgn.InputError, match="not a store"):
        cgn.fit(theophylline, store=tmp_path)


def test_a_study_is_selectable_lazy_and_can_be_analysed(theophylline, tmp_path):
    runs = {
        (solver, seed): cgn.fit(
            theophylline, solver, points, seed, store=tmp_path / f"theo/{solver}/seed-{seed}.zarr"
        )
        for solver, points in (("cgn", 30), ("lm", 20))
        for seed in (0, 10)
    }
    study = cgn.open_study(tmp_path)
    assert (study.problems, study.solvers, study.seeds) == (["theo"], ["cgn", "lm"], [0, 10])
    xr.testing.assert_identical(study["theo", "lm", 10], runs["lm", 10])
    together = study.sel(problem="theo")
    assert together.x.dims == ("solver", "seed", "iteration", "point", "parameter")
    assert together.x.chunks is not None
    assert together.objective.sel(solver="lm", seed=10).count() == runs["lm", 10].objective.size
    assert study.table().status.tolist() == ["finished"] * 4
    assert cgn.analyse(theophylline, together).run_points.values.tolist() == [30, 30, 20, 20]
    with pytest.raises(cgn.InputError, match="Did you mean 'cgn'"):
        study.sel(solver="cng")


def test_a_store_of_format_1_opens_whole_and_a_newer_format_is_refused(tmp_path):
    shutil.unpack_archive(FIXTURE, tmp_path)
    study = cgn.open_study(tmp_path)
    run = study["ratio", "cgn", 0].load()
    assert (run.format_version, dict(run.x.sizes)) == (
        1,
        {"iteration": 4, "point": 5, "parameter": 2},
    )
    assert run.prediction.values == pytest.approx(
        (run.x[..., 0] / run.x[..., 1]).values[..., None] * run.time.values
    )
    assert run.objective.values == pytest.approx(
        np.square(run.prediction - run.observed).sum("observation").values
    )
    assert run.evaluations.values.tolist() == [5, 10, 15, 20]
    assert run.fingerprint == example("ratio").fingerprint
    assert set(without_clock(run).variables) <= set(
        cgn.fit(example("ratio"), "cgn", 5, iterations=1).variables
    )
    assert study.analysis("ratio").load().verdict.values.tolist() == ["unidentifiable"] * 2

    metadata = tmp_path / "ratio/cgn/seed-0.zarr/.zmetadata"
    content = json.loads(metadata.read_text())
    content["metadata"][".zattrs"]["format_version"] = 2
    metadata.write_text(json.dumps(content))
    with pytest.raises(cgn.InputError, match="needs a newer release"):
        study.table()


def test_the_directory_of_one_problem_or_solver_of_a_study_has_its_runs(tmp_path, monkeypatch):
    shutil.unpack_archive(ROOT / "tests/fixtures/simulations-1.zip", tmp_path)
    (run,) = cgn.open_study(tmp_path)
    for directory in run.path.parents[:2]:
        assert runs_at(directory) == [run]
        monkeypatch.chdir(directory)
        assert cgn.open_study(".").design("emax").closed.max() == 1
    assert cgn.open_study(tmp_path / "plan").problems == ["plan"]
    # Elsewhere, the names of the folders say nothing of a store.
    shutil.copytree(run.path, tmp_path / "mine/seed-0.zarr")
    assert not runs_at(tmp_path / "mine")
