"""The literal `snakemake --profile slurm` on a real Slurm."""

import signal
import socket
from contextlib import suppress

import psutil
import pytest
import xarray as xr

import cgn_core as cgn
from tests.support.places import eventually, example, without_clock
from tests.support.slurm import local_slurm
from tests.support.studies import (
    in_background,
    iterations_stored,
    new_study,
    processes_in,
    snakemake,
)

SLOW = {"problems": ["slow"], "solvers": ["cgn"], "points": 12, "iterations": 14}
BRIEF = {"starts": 1, "distance": 0.1}


@pytest.fixture
def slurm():
    with local_slurm() as started:
        yield started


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
        (slurm.bin / "outage.log").touch()
        slurm.replace("squeue", f'echo "$*" >> {slurm.bin}/outage.log; exit 1')
        eventually(lambda: (slurm.bin / "outage.log").read_text().count("\n") > 5)
        (slurm.bin / "squeue").unlink()
        slurm("sbatch", "-J", "other", "-p", "urgent", "-c", "16", "-o", "/dev/null", "--wrap=true")
        eventually(lambda: slurm.jobs("PREEMPTED"))
        running.hold_after_progress()
        (run,) = slurm.jobs("RUNNING")
        # As if it had been purged between two polls.
        slurm.replace("squeue", f'/usr/bin/squeue "$@" | sed "/^{run}[ |]/d"')
        slurm.replace("scontrol", "echo Invalid job id specified >&2; exit 1")
        (study / "results/mini/.jobs/slow/cgn/seed-0.done").touch()  # as of an earlier run
        slurm("scancel", run)
        eventually(lambda: run not in slurm.jobs("RUNNING,COMPLETING"))
        eventually(lambda: "no longer known to Slurm" in (study / "output.txt").read_text())
        (slurm.bin / "scontrol").unlink()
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


@pytest.mark.slow
def test_runs_that_the_plugin_loses_sight_of_are_neither_doubled_nor_left_behind(slurm, tmp_path):
    # The first run's submission loses its answer. The plugin's squeue sees nothing, as in a hidden
    # partition, and the user's filter would make scancel do nothing.
    slurm.replace(
        "sbatch",
        f"""case "$*" in *--wrap*) ;; *) exec /usr/bin/sbatch "$@";; esac
        /usr/bin/squeue -h >> {slurm.bin}/others.log
        [ -e {slurm.bin}/failed ] && exec /usr/bin/sbatch "$@"
        touch {slurm.bin}/failed; /usr/bin/sbatch --hold "$@" >/dev/null
        echo "Socket timed out on send/recv operation" >&2; exit 1""",
    )
    slurm.replace("squeue", 'case "$*" in *--name*) ;; *) exec /usr/bin/squeue "$@";; esac')
    config = SLOW | {"seeds": 2, "seeds_per_job": 1, "iterations": 2}
    study = new_study(tmp_path / "study", **config, analysis=False, cluster={"mode": "none"})
    env = slurm.env | {"SQUEUE_PARTITION": "short", "SCANCEL_PARTITION": "short"}
    with in_background(study, "slurm", env, ["--jobs", "1"]) as process:
        eventually(lambda: slurm.jobs("COMPLETED") or process.poll(), 180)
        (study / "config/problems/hold").touch()
        eventually(lambda: slurm.jobs("RUNNING") or process.poll())
        process.send_signal(signal.SIGINT)
        process.wait(60)
    eventually(slurm.is_empty)
    assert slurm.jobs(fields="%T") == ["CANCELLED", "COMPLETED", "CANCELLED"]
    assert not (slurm.bin / "others.log").read_text()
    assert "sbatch failed but did submit" in (study / "output.txt").read_text()


@pytest.mark.slow
def test_a_study_on_three_nodes_survives_the_loss_of_one_with_a_worker_and_a_run(tmp_path):
    cluster = {"workers": {"minimum": 2, "maximum": 2}}
    study = new_study(tmp_path / "study", **SLOW, analysis=False, cluster=cluster)
    with (
        local_slurm(["node1", "node10"], node_timeout=20) as slurm,
        in_background(study, "slurm", slurm.env, ["--until", "fit"], slurm.login) as process,
    ):
        running = Running(study, process)
        running.hold_after_progress()
        ((run, node),) = map(str.split, slurm.jobs("RUNNING", workers=False, fields="%i %N"))
        assert sorted(slurm.jobs("RUNNING", workers=True, fields="%N")) == ["node1", "node10"]
        logs = list(study.glob("logs/mini/cgn-worker-*.log"))
        eventually(lambda: all("Registered to" in log.read_text() for log in logs))
        slurm.cut_off(node)
        eventually(lambda: run in slurm.jobs("PENDING"), 120)
        slurm("scontrol", "update", f"JobId={run}", "StartTime=now")  # not in two minutes
        eventually(lambda: len(slurm.jobs(workers=True)) > 2)
        running.finish(slurm)
        assert slurm.jobs("COMPLETED", workers=False, fields="%N") not in ([], [node])
        assert len(slurm.jobs(workers=True)) == 3
    assert "Its tasks go to other workers" in (study / "output.txt").read_text()
