"""Jobs on a real Slurm whose commands are made to mislead, by a clock that the test moves."""

import pytest

from cgn_core.execution.job_tracker import JobTracker
from cgn_core.execution.slurm import JobId, SlurmError, submit, submitted_job
from tests.support.places import eventually
from tests.support.slurm import local_slurm

pytestmark = pytest.mark.xdist_group("job_tracker")
# Held, so that a job ends as soon as it is cancelled.
OPTIONS = {"hold": True, "output": "/dev/null"}
TIMED_OUT = "echo 'sbatch: error: Socket timed out on send/recv operation' >&2; exit 1"
FAILS = "echo 'error: Unable to contact slurm controller' >&2; exit 1"


@pytest.fixture(scope="module")
def shared_slurm():
    with local_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(shared_slurm, monkeypatch):
    for name in ("PATH", "SLURM_CONF"):
        monkeypatch.setenv(name, shared_slurm.env[name])
    yield shared_slurm
    for name in ("sbatch", "squeue", "scancel", "scontrol"):
        (shared_slurm.bin / name).unlink(missing_ok=True)
    shared_slurm("scancel", "--user=root")
    eventually(shared_slurm.is_empty)


@pytest.fixture
def said():
    return []


@pytest.fixture
def tracker(slurm, said):
    return JobTracker(said.append)


def review(tracker, *seconds):
    for second in seconds:
        tracker.review(second)


@pytest.mark.parametrize(
    "setting",
    [
        *("SQUEUE_PARTITION=short", "SQUEUE_NAMES=x", "SQUEUE_ACCOUNT=x", "LOGNAME=nobody"),
        *("SCANCEL_PARTITION=short", "SCANCEL_STATE=RUNNING", "SLURM_CLUSTERS="),
        *("SBATCH_ARRAY_INX=1-3", "SBATCH_WAIT=1"),
    ],
)
def test_the_environment_neither_hides_a_job_nor_shields_it(
    slurm, tracker, said, monkeypatch, setting
):
    monkeypatch.setenv(*setting.split("="))
    job = tracker.submit(OPTIONS, ["true"], 0)
    review(tracker, 10, 100)
    assert (job.state.name, slurm.jobs("PENDING")) == ("PENDING", [job.id.number])
    tracker.close(100)
    assert slurm.is_empty()
    assert not said


@pytest.mark.parametrize(("script", "news"), [("true", "does not list"), (FAILS, "keeps failing")])
def test_a_job_is_followed_without_squeue(slurm, tracker, said, script, news):
    slurm.replace("squeue", script)
    job = tracker.submit(OPTIONS, ["true"], 0)
    review(tracker, 10, 100)
    assert (job.end, slurm.jobs("PENDING")) == (None, [job.id.number])
    assert [news in text for text in said] == [True]
    slurm("scontrol", "release", job.id.number)
    eventually(lambda: tracker.review(110) or job.end)
    assert job.end == "COMPLETED"


def test_a_job_that_looks_lost_counts_until_it_is_cancelled(slurm, tracker, said):
    job = tracker.submit(OPTIONS, ["true"], 0)
    for name, script in {"squeue": "true", "scontrol": FAILS, "scancel": FAILS}.items():
        slurm.replace(name, script)
    review(tracker, 10, 20, 100)
    assert tracker.jobs == [job]
    assert "scancel keeps failing" in said[0]
    (slurm.bin / "scancel").unlink()
    review(tracker, 110)
    assert job.end == "no longer known to Slurm"
    assert slurm.is_empty()


def test_a_job_that_slurm_has_never_shown_is_not_taken_for_lost(slurm, tracker, said):
    for name in ("squeue", "scontrol"):
        slurm.replace(name, "true")
    job = tracker.submit(OPTIONS, ["true"], 0)
    review(tracker, 10, 20, 100)
    assert (tracker.jobs, slurm.jobs("PENDING")) == ([job], [job.id.number])
    assert "neither squeue nor scontrol" in said[0]
    tracker.close(100)
    assert slurm.is_empty()


def test_a_job_that_outlives_its_cancellation_counts_and_is_named_at_the_end(slurm, tracker, said):
    slurm.replace("scancel", "true")
    job = tracker.submit(OPTIONS, ["true"], 0)
    tracker.cancel([job], 1)
    review(tracker, 10, 100)
    assert tracker.jobs == [job]
    tracker.close(100)
    assert "still PENDING" in said[0]
    assert f"`scancel {job.id.number}`" in said[1]


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_job_whose_submission_seemed_to_fail_is_cancelled(slurm, tracker, said, is_listed):
    slurm("sbatch", "--hold", "--job-name=other", "--output=/dev/null", "--wrap=true")
    slurm.replace("sbatch", f'/usr/bin/sbatch "$@" >/dev/null; {TIMED_OUT}')
    if not is_listed:
        slurm.replace("squeue", "true")
    job = tracker.submit(OPTIONS, ["true"], 0)
    assert tracker.jobs == [job]
    review(tracker, 10, 100, 110)
    assert job.end == "CANCELLED"
    assert slurm("/usr/bin/squeue", "-h", "-o", "%j") == "other\n"
    assert "did submit" in said[0]


def test_a_submission_without_an_answer_counts_while_its_job_may_still_appear(slurm, tracker):
    slurm.replace("sbatch", TIMED_OUT)
    job = tracker.submit(OPTIONS, ["true"], 0)
    review(tracker, 10)
    assert tracker.jobs == [job]
    review(tracker, 100)
    assert not tracker.jobs


def test_a_job_that_is_listed_before_its_sbatch_returns_is_no_stray(slurm, tracker):
    doubtful = tracker.add_failure(SlurmError("Socket timed out"), 0)
    job_id = submit({**OPTIONS, "comment": tracker.label}, ["true"])
    review(tracker, 10)
    job = tracker.add(job_id, 11)
    review(tracker, 30, 100)
    assert (doubtful.end, tracker.jobs, job.state.name) == ("refused", [job], "PENDING")


def test_a_job_that_lingers_after_its_work_is_cancelled(slurm, tracker):
    job = tracker.submit(OPTIONS, ["true"], 0)
    tracker.finish(job, 10)
    review(tracker, 20)
    assert not slurm.is_empty()
    review(tracker, 100)
    assert slurm.is_empty()


@pytest.mark.parametrize(
    ("answer", "job"),
    [
        ("12\n", JobId("12")),
        ("You have 3 jobs\n12;beta\n", JobId("12", "beta")),
        ("Submitted batch job 12 on cluster beta\n", JobId("12", "beta")),
        ("You have 3 jobs\n", None),
    ],
)
def test_a_job_and_its_cluster_are_found_in_what_sbatch_prints(answer, job):
    assert submitted_job(answer) == job
