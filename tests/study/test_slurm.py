"""The literal `snakemake --profile slurm` on a real one-node Slurm."""

import os
import shutil
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import xarray as xr

import cgn_core as cgn
from tests.support.places import (
    ROOT,
    command,
    environment,
    eventually,
    example,
    missing,
    without_clock,
)
from tests.support.studies import (
    in_background,
    iterations_stored,
    new_study,
    processes_in,
    snakemake,
)

SCRIPT = ROOT / "tests/support/local-slurm.sh"
SLOW = {"problems": ["slow"], "solvers": ["cgn"], "points": 12, "iterations": 14}
BRIEF = {"starts": 1, "distance": 0.1}


class Slurm:
    def __init__(self, directory):
        self.bin = Path(directory, "bin")
        path = f"{self.bin}:{environment()['PATH']}"
        self.env = environment(SLURM_CONF=f"{directory}/slurm.conf", PATH=path)

    def __call__(self, *arguments):
        result = command(*arguments, env=self.env)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def jobs(self, state="all", workers=None, fields="%i"):
        rows = self("/usr/bin/squeue", "-h", "-t", state, "-S", "i", "-o", f"%j|{fields}")
        return [
            rest
            for name, _, rest in (row.partition("|") for row in rows.splitlines())
            if name != "other" and workers in (None, name == "cgn-worker")
        ]

    def is_empty(self):
        return not self("/usr/bin/squeue", "-h")


@pytest.fixture
def slurm():
    if os.geteuid() != 0:
        missing("a test Slurm can only be started by root")
    if not all(
        shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
        for name in ("munged", "slurmctld", "slurmd", "sbatch")
    ):
        missing("Slurm is not installed (Debian: munge slurmctld slurmd slurm-client)")
    with tempfile.TemporaryDirectory(prefix="slurm-") as directory:
        os.chmod(directory, 0o755)  # munge insists
        for _ in range(3):  # it takes the next port too, which may not be free
            with socket.create_server(("127.0.0.1", 0)) as free:
                port = str(free.getsockname()[1])
            started = command(SCRIPT, "start", directory, env=environment(LOCAL_SLURM_PORT=port))
            if not started.returncode:
                break
        else:
            missing(f"Slurm did not start: {started.stderr}")
        yield Slurm(directory)
        command(SCRIPT, "stop", directory)


class Running:
    """A study of the slow model, which is held still while something happens to it."""

    def __init__(self, study, process):
        self.study, self.process = study, process
        self.store = study / "results/mini/slow/cgn/seed-0.zarr"
        self.hold = study / "config/problems/hold"

    def hold_after_progress(self, seconds=120):
        reached = iterations_stored(self.store)
        self.hold.unlink(missing_ok=True)
        eventually(lambda: iterations_stored(self.store) > reached or self.process.poll(), seconds)
        self.hold.touch()

    def finish(self, slurm):
        self.hold.with_name("hurry").touch()
        self.hold.unlink()
        assert self.process.wait(240) == 0, (self.study / "output.txt").read_text()
        eventually(slurm.is_empty, 30)
        self._end_snakemakes_wrappers()
        eventually(lambda: not processes_in(self.study), 30)
        problem = cgn.load_problem(self.hold.with_name("slow.yaml"))
        expected = cgn.fit(problem, "cgn", 12, iterations=14)
        run = xr.open_zarr(self.store)
        xr.testing.assert_identical(without_clock(run), without_clock(expected))
        return problem, expected

    def _end_snakemakes_wrappers(self):
        """One can deadlock on SIGTERM. A site's cgroups then kill it, but this Slurm has none."""
        for process in processes_in(self.study):
            with suppress(psutil.NoSuchProcess):
                if "--target-jobs" in process.cmdline():
                    process.kill()


@pytest.mark.slow
def test_cheap_jobs_run_whole_on_workers_that_have_the_sites_options(slurm, tmp_path):
    slurm(
        *("scontrol", "create", "reservation", "ReservationName=ours", "StartTime=now"),
        *("Duration=600", "Users=root", "Nodes=ALL"),
    )
    cluster = {
        "constraint": "fast|fast",
        "reservation": "ours",
        "sbatch": {"nice": 7},
        "workers": {"memory_mb": None},
    }
    config = {"problems": ["ratio"], "solvers": ["cgn"], "seeds": 6, "points": 10}
    study = new_study(tmp_path / "my study", **config, cluster=cluster)
    result = snakemake(study, profile="slurm", env=slurm.env)
    assert result.returncode == 0, result.stderr
    assert not slurm.jobs(workers=False)
    assert set(slurm.jobs(fields="%f %v %y %m")) == {"fast|fast ours 7 500M"}
    assert len(slurm.jobs()) < 8
    assert "done after" in (study / "logs/mini/ratio/cgn/seed-5.log").read_text()
    assert "theta1 / theta2" in (study / "reports/mini/index.html").read_text()
    xr.testing.assert_identical(
        without_clock(cgn.open_study(study / "results/mini")["ratio", "cgn", 5]),
        without_clock(cgn.fit(example("ratio"), "cgn", 10, 5)),
    )
    eventually(lambda: slurm.is_empty() and not processes_in(study), 30)


def test_a_worker_job_that_slurm_refuses_is_said_at_once(slurm, tmp_path):
    study = new_study(tmp_path / "study", **SLOW, cluster={"constraint": "none_such"})
    result = snakemake(study, profile="slurm", env=slurm.env)
    assert result.returncode != 0
    assert "No worker can start" in result.stderr
    assert "nvalid feature" in result.stderr
    assert not slurm.jobs()


@pytest.mark.slow
def test_a_study_survives_a_cancelled_worker_and_a_requeued_run(slurm, tmp_path):
    cluster = {"workers": {"maximum": 2}, "constraint": "fast", "runs": {"memory_mb": None}}
    study = new_study(tmp_path / "study", **SLOW, analysis=BRIEF, cluster=cluster)
    with in_background(study, "slurm", slurm.env) as process:
        running = Running(study, process)
        running.hold_after_progress()
        slurm("scancel", slurm.jobs("RUNNING", workers=True)[0])
        running.hold_after_progress()
        (run,) = slurm.jobs("RUNNING", workers=False)
        slurm("scontrol", "requeue", run)
        eventually(lambda: run in slurm.jobs("PENDING"))
        slurm("scontrol", "update", f"JobId={run}", "StartTime=now")
        running.hold_after_progress()
        problem, expected = running.finish(slurm)
    assert "continuing after iteration" in (study / "logs/mini/slow/cgn/seed-0.log").read_text()
    assert set(slurm.jobs(workers=False, fields="%f %m")) == {"fast 500M"}
    xr.testing.assert_equal(
        cgn.open_study(study / "results/mini").analysis("slow").profile_objective,
        cgn.analyse(problem, expected, **BRIEF).profile_objective,
    )


@pytest.mark.slow
def test_two_core_workers_that_outlive_their_limit_are_replaced(slurm, tmp_path):
    workers = {"cores": 2, "minutes": 1, "maximum": 1}
    cluster = {"workers": workers, "patience_seconds": 1000, "interface": "lo"}
    study = new_study(tmp_path / "study", **SLOW, analysis=False, cluster=cluster)
    with in_background(study, "slurm", slurm.env) as process:
        running = Running(study, process)
        running.hold_after_progress()
        (first,) = slurm.jobs(workers=True)
        eventually(lambda: set(slurm.jobs("RUNNING", workers=True)) - {first}, 180)
        running.finish(slurm)
    assert set(slurm.jobs(workers=True, fields="%C %m")) == {"2 4000M"}


@pytest.mark.slow
def test_a_preempted_or_forgotten_run_is_tried_again_with_what_slurm_allows(slurm, tmp_path):
    cluster = {"mode": "none", "partition": "short", "runs": {"minutes": 10, "memory_mb": 1000}}
    study = new_study(tmp_path / "study", **SLOW, analysis=False, cluster=cluster)
    arguments = ["--until", "fit"]
    with in_background(study, "slurm", slurm.env, arguments) as process:
        running = Running(study, process)
        running.hold_after_progress()
        # For a while Slurm does not answer.
        (outage := slurm.bin / "outage").write_text(
            f'#!/bin/sh\necho "$*" >> {outage}.log; exit 1\n'
        )
        outage.chmod(0o755)
        (slurm.bin / "outage.log").touch()
        outage.rename(slurm.bin / "squeue")
        eventually(lambda: (slurm.bin / "outage.log").read_text().count("\n") > 5)
        (slurm.bin / "squeue").unlink()
        slurm("sbatch", "-J", "other", "-p", "urgent", "-c", "16", "-o", "/dev/null", "--wrap=true")
        eventually(lambda: slurm.jobs("PREEMPTED"))
        running.hold_after_progress()
        (run,) = slurm.jobs("RUNNING")
        # As if it had been purged between two polls.
        (hiding := slurm.bin / "hiding").write_text(
            f'#!/bin/sh\n/usr/bin/squeue "$@" | sed "/^{run}[ |]/d"\n'
        )
        hiding.chmod(0o755)
        hiding.rename(slurm.bin / "squeue")
        (study / "results/mini/.jobs/slow/cgn/seed-0.done").touch()  # as of an earlier run
        slurm("scancel", run)
        eventually(lambda: run not in slurm.jobs("RUNNING,COMPLETING"))
        running.hold_after_progress()
        running.finish(slurm)
    assert slurm.jobs(fields="%l %m") == ["10:00 1000M", "20:00 2000M", "20:00 4000M"]


@pytest.mark.slow
def test_without_its_scheduler_and_after_a_failed_run_all_is_still_done_in_slurm_jobs(
    slurm, tmp_path
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        cluster = {
            "mode": "existing",
            "address": f"tcp://127.0.0.1:{closed.getsockname()[1]}",
            "patience_seconds": 0,
            "worker_setup": ["export SITE=ready"],
        }
        config = SLOW | {"seeds": 2, "seeds_per_job": 2, "iterations": 5}
        study = new_study(tmp_path / "study", **config, analysis=BRIEF, cluster=cluster)
        (study / "config/problems/slow.py").write_text(
            "import os, numpy as np\n"
            "assert os.environ['SITE'] == 'ready'\n"
            "def predict(x):\n"
            "    os.environ['SLURM_JOB_ID']\n"
            "    return x[0] * np.exp(-x[1] * np.arange(4))\n"
        )
        (study / "results/mini/slow/cgn").mkdir(parents=True)
        (study / "results/mini/slow/cgn/seed-0.zarr").write_text("in the way")
        result = snakemake(study, "--retries", "0", profile="slurm", env=slurm.env)
    assert result.returncode != 0
    assert "goes on by itself" in (study / "logs/mini/slow/cgn/seed-0.log").read_text()
    assert "The data determine" in (study / "reports/mini/slow.html").read_text()
    assert slurm.jobs(fields="%j").count("cgn-run") == 2


@pytest.mark.slow
def test_when_workers_die_before_they_connect_that_is_said_and_the_study_ends(slurm, tmp_path):
    setup = ['[ "$SLURM_JOB_NAME" != cgn-worker ] || { echo no such module; exit 1; }']
    cluster = {"worker_setup": setup, "patience_seconds": 3}
    config = {"problems": ["ratio"], "solvers": ["cgn"], "points": 10}
    study = new_study(tmp_path / "study", **config, cluster=cluster)
    result = snakemake(study, profile="slurm", env=slurm.env)
    assert result.returncode == 0, result.stderr
    assert "ended before it connected" in result.stderr
    assert "ends: no such module" in result.stderr
    assert len(slurm.jobs(workers=True)) > 1
    assert "theta1 / theta2" in (study / "reports/mini/index.html").read_text()
