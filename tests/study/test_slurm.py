"""The literal `snakemake --profile slurm` on a real one-node Slurm."""

import os
import shutil
import socket
import tempfile

import pytest
import xarray as xr

import cgn_core as cgn
from tests.support.places import ROOT, command, environment, eventually, missing, without_clock
from tests.support.studies import (
    in_background,
    iterations_stored,
    new_study,
    processes_in,
    snakemake,
)

pytestmark = pytest.mark.xdist_group("slurm")
SCRIPT = ROOT / "tests/support/local-slurm.sh"


@pytest.fixture(scope="module")
def slurm():
    """The environment in which Slurm's commands reach it."""
    if os.geteuid() != 0:
        missing("a test Slurm can only be started by root")
    if not all(
        shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
        for name in ("munged", "slurmctld", "slurmd", "sbatch")
    ):
        missing("Slurm is not installed (Debian: munge slurmctld slurmd slurm-client)")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    with tempfile.TemporaryDirectory(prefix="slurm-") as directory:
        os.chmod(directory, 0o755)  # munge insists
        started = command(SCRIPT, "start", directory, env=environment(LOCAL_SLURM_PORT=port))
        if started.returncode:
            missing(f"Slurm did not start: {started.stderr}")
        yield environment(
            SLURM_CONF=f"{directory}/slurm.conf", PATH=f"{directory}/bin:{environment()['PATH']}"
        )
        command(SCRIPT, "stop", directory)


def queue(slurm, *arguments):
    return [
        line.split()
        for line in command(
            "squeue", "-h", "-o", "%i %j", *arguments, env=slurm
        ).stdout.splitlines()
    ]


@pytest.mark.slow
def test_a_study_survives_a_cancelled_worker_and_a_cancelled_run(slurm, tmp_path):
    config = {
        "problems": ["slow"],
        "solvers": ["cgn"],
        "points": 12,
        "iterations": 14,
        "analysis": {"starts": 1, "distance": 0.1},
    }
    study = new_study(tmp_path / "study", **config, cluster={"workers": {"maximum": 2}})
    store, hold = study / "results/mini/slow/cgn/seed-0.zarr", study / "config/problems/hold"

    def running(is_worker):
        return [
            job
            for job, name in queue(slurm, "-t", "RUNNING")
            if (name == "cgn-worker") == is_worker
        ]

    with in_background(study, "slurm", slurm) as process:
        for is_worker in (True, False):
            reached = iterations_stored(store)
            eventually(lambda reached=reached: iterations_stored(store) > reached, 90)
            hold.touch()
            victim = running(is_worker)[0]
            command("scancel", victim, env=slurm)
            eventually(lambda victim=victim, is_worker=is_worker: victim not in running(is_worker))
            hold.unlink()
        hold.with_name("hurry").touch()
        assert process.wait(200) == 0, (study / "output.txt").read_text()
    assert "continuing after iteration" in (study / "logs/mini/slow/cgn/seed-0.log").read_text()
    eventually(lambda: not queue(slurm) and not processes_in(study), 20)

    local = new_study(tmp_path / "local", **config)
    (local / "config/problems/hurry").touch()
    assert snakemake(local, "results/mini/.jobs/slow/analysis.done").returncode == 0
    ours, theirs = (cgn.open_study(folder / "results/mini") for folder in (study, local))
    xr.testing.assert_identical(
        without_clock(ours["slow", "cgn", 0]), without_clock(theirs["slow", "cgn", 0])
    )
    xr.testing.assert_equal(
        ours.analysis("slow").profile_objective, theirs.analysis("slow").profile_objective
    )
    assert (study / "reports/mini/index.html").exists()


def test_a_worker_job_that_slurm_refuses_is_said_at_once(slurm, tmp_path):
    study = new_study(
        tmp_path / "study", problems=["slow"], solvers=["cgn"], cluster={"partition": "nowhere"}
    )
    result = snakemake(study, profile="slurm", env=slurm)
    assert result.returncode != 0
    assert "No worker can start" in result.stderr
    assert "nvalid partition" in result.stderr
    assert not queue(slurm)
