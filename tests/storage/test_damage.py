"""Stores that lose files, and file systems that fail for a moment."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.cli.main import main
from cgn_core.storage.reading import open_store, save_dataset
from tests.support.damage import DAMAGES
from tests.support.places import ROOT, without_clock


@pytest.fixture
def store(tmp_path):
    return tmp_path / "theophylline/cgn/seed-0.zarr"


@pytest.fixture
def fit(theophylline, store):
    return lambda iterations=3: cgn.fit(theophylline, "cgn", 8, iterations=iterations, store=store)


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_a_store_that_has_lost_any_chunk_is_refused(fit, store, tmp_path, damage):
    fit()
    for chunk in list(store.glob("*/[0-9]*")):
        content = chunk.read_bytes()
        damage(chunk)
        study = cgn.open_study(tmp_path)
        for read in (study.sel, lambda study=study: study["theophylline", "cgn", 0]):
            with pytest.raises(cgn.InputError, match=f"incomplete.* {chunk.parent.name}/0"):
                read()
        assert study.table().status.tolist() == ["incomplete"]
        chunk.write_bytes(content)


def test_plain_xarray_reads_a_lost_chunk_as_nan_and_it_gets_no_verdict(fit, store, theophylline):
    fit()
    (store / "objective/0.0").unlink()
    assert np.isnan(xr.open_zarr(store).objective).all()
    with pytest.raises(cgn.InputError, match="incomplete"):
        cgn.analyse(theophylline, xr.open_zarr(store))


@pytest.mark.parametrize("damage", ["removed", "cut short", "zeroed"])
@pytest.mark.parametrize("chunk", ["cgn/seed-0.zarr/objective/0.0", "analysis.zarr/verdict/0"])
def test_an_incomplete_store_of_the_first_release_is_refused(tmp_path, capsys, chunk, damage):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1.zip", tmp_path)
    DAMAGES[damage](tmp_path / "ratio" / chunk)
    with pytest.raises(cgn.InputError, match="incomplete"):
        open_store((tmp_path / "ratio" / chunk).parents[1])
    if "seed" in chunk:
        assert main(["report", str(tmp_path), "--out", str(tmp_path / "report")]) == 2
        assert "incomplete" in capsys.readouterr().err
        problem = cgn.load_problem(ROOT / "config/problems/ratio.yaml")
        with pytest.raises(cgn.InputError, match="incomplete"):
            cgn.analyse(problem, xr.open_zarr(tmp_path / "ratio/cgn/seed-0.zarr"))


def test_an_analysis_cannot_lose_a_chunk_of_zeros_unnoticed(tmp_path):
    path, dataset = tmp_path / "a.zarr", xr.Dataset({"n": ("i", [0])}, attrs={"format_version": 1})
    for _ in range(2):
        save_dataset(dataset, path)
    assert list(tmp_path.iterdir()) == [path]
    (path / "n/0").unlink()
    with pytest.raises(cgn.InputError, match="incomplete"):
        open_store(path)


@pytest.mark.parametrize("as_zip", [False, True])
def test_a_changed_value_that_still_decodes_is_noticed(tmp_path, as_zip):
    path, values = tmp_path / "a.zarr", np.array([0.25, 0.75])
    save_dataset(xr.Dataset({"n": ("i", values)}, attrs={"format_version": 1}), path, as_zip)
    assert open_store(path).n.values.tolist() == [0.25, 0.75]
    file = tmp_path / ("a.zarr.zip" if as_zip else "a.zarr/n/0")
    file.write_bytes(file.read_bytes().replace(values.tobytes(), bytes(16)))
    with pytest.raises(cgn.InputError, match="incomplete"):
        open_store(path)


@pytest.mark.parametrize("name", [".zmetadata", "x/0.0.0"])
def test_the_status_of_a_damaged_run_is_incomplete(fit, store, tmp_path, capsys, name):
    fit()
    DAMAGES["zeroed"](store / name)
    assert main(["status", str(tmp_path)]) == 0
    assert "incomplete" in capsys.readouterr().out
    assert main(["report", str(tmp_path), "--out", str(tmp_path / "report")]) == 2
    with pytest.raises(cgn.InputError, match="damaged"):
        fit(5)


@pytest.mark.parametrize("damage", ["removed", "zeroed"])
def test_a_finished_run_outlives_its_checkpoint(fit, store, theophylline, damage):
    whole = fit()
    DAMAGES[damage](store / "iteration/.checkpoint")
    xr.testing.assert_identical(fit(), whole)
    expected = without_clock(cgn.fit(theophylline, "cgn", 8, iterations=5))
    xr.testing.assert_identical(without_clock(fit(5)), expected)
    xr.testing.assert_identical(without_clock(open_store(store)), expected)


def test_fitting_again_restores_what_the_problem_alone_decides(fit, store):
    whole = fit()
    (store / "observed/0").unlink()
    fit()
    xr.testing.assert_identical(open_store(store), whole)


@pytest.mark.parametrize("name", [".zmetadata", "0.0.0"])
def test_a_passing_error_stops_the_run_and_keeps_its_store(
    fit, store, theophylline, monkeypatch, name
):
    before, read = fit(), Path.read_bytes

    def failing(path):
        if path.name == name:
            raise OSError(errno.ESTALE, "Stale file handle")
        return read(path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", failing)
        with pytest.raises(cgn.RunError, match=r"cannot be read now.*Stale"):
            fit(5)
    xr.testing.assert_identical(open_store(store), before)
    expected = cgn.fit(theophylline, "cgn", 8, iterations=5)
    xr.testing.assert_identical(without_clock(fit(5)), without_clock(expected))
