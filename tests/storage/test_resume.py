import resource
import sys

import pytest
import xarray as xr

import cgn_core as cgn
from cgn_core.solvers.registry import SOLVERS
from tests.support.places import PROBLEMS, ROOT, command, without_clock


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_run_killed_at_random_moments_ends_in_the_same_store(tmp_path, solver):
    stores = 15 if solver == "search" else 1
    result = command(
        sys.executable,
        ROOT / "tests/support/crash.py",
        PROBLEMS / "theophylline.yaml",
        solver,
        tmp_path,
        stores,
    )
    assert result.returncode == 0, result.stderr
    rows_found = list(map(int, result.stdout.split()))
    if solver == "search":
        assert len(rows_found) >= 20
        assert len(set(rows_found)) > 3
    whole = without_clock(xr.open_zarr(tmp_path / "whole", chunks=None))
    for number in range(stores):
        xr.testing.assert_identical(
            without_clock(xr.open_zarr(tmp_path / f"killed-{number}", chunks=None)), whole
        )
    for path in tmp_path.glob("as-left-*"):
        left = xr.open_zarr(path, chunks=None)
        xr.testing.assert_equal(left.x, whole.x[: left.sizes["iteration"]])


def test_a_full_disk_is_one_message_and_loses_nothing(theophylline, tmp_path):
    def fit(iterations, store=tmp_path / "run.zarr"):
        return cgn.fit(theophylline, "cgn", iterations=iterations, store=store)

    before, limits = fit(2), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(cgn.RunError, match=r"cannot be written.*same command continues"):
            fit(20)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "run.zarr"), before)
    xr.testing.assert_identical(without_clock(fit(20)), without_clock(fit(20, None)))
