"""Workers' jobs on a mock Slurm, and by a clock that the test moves."""

import os
import shlex
from types import SimpleNamespace

import pytest
from snakemake_executor_plugin_slurm.validation import validate_slurm_extra

import cgn_core as cgn
from cgn_core.execution.cluster_settings import ClusterSettings, Keys
from cgn_core.execution.site_setup import set_up
from cgn_core.execution.staffing import Demand, Load, Staff
from cgn_core.files.documents import Document
from cgn_core.study.run_options import RunOptions

# Jobs go to a cluster other than the login node's, whose queue is empty.
ELSEWHERE = '[ "$SLURM_CLUSTERS" = beta ] || exit 0; '
MOCKS = {
    "sbatch": """
        if [ -e refusal ]; then cat refusal >&2; rm refusal; exit 1; fi
        case "$*" in *test-only*) exit;; esac
        echo "$*" >> submitted; cat > script; n=$(wc -l < submitted)
        echo "$n PENDING Priority" >> queue; echo "$n;beta"
    """,
    "squeue": ELSEWHERE + "echo CLUSTER: beta; echo 'JOBID STATE REASON'; cat queue",
    "scancel": ELSEWHERE + 'for n; do sed -i "/^$n /d" queue; done',
    "scontrol": "exit 1",
}
WORK, NONE = Load(100, {}), Load(0, {})


def settings(**keys):
    return Document("cluster.yaml").validate(ClusterSettings, keys)


@pytest.fixture
def staff_of(tmp_path, monkeypatch):
    for name, text in MOCKS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{text}")
        (tmp_path / name).chmod(0o755)
    for name in ("queue", "submitted"):
        (tmp_path / name).touch()
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def make(**keys):
        said, tls = [], Keys(ca="c", certificate="c", key="k")
        return Staff(settings(**keys), "tls://127.0.0.1:1", tls, tmp_path, said.append), said

    return make


def submitted(directory):
    return (directory / "submitted").read_text().splitlines()


def test_jobs_follow_the_work():
    demand = Demand(cores=2, minimum=0, maximum=6)
    tasks = [0] * 30 + [100] * 40 + [3] * 70 + [0] * 70
    jobs = [demand.jobs(count, second) for second, count in enumerate(tasks)]
    assert [jobs[second] for second in (29, 30, 45, 55, 69, 139, 209)] == [0, 1, 2, 4, 6, 2, 0]


def test_none_is_asked_for_without_work_and_all_are_cancelled_at_the_end(staff_of, tmp_path):
    staff, _ = staff_of()
    staff.attend(NONE, 0)
    assert not submitted(tmp_path)
    staff.attend(WORK, 1)
    staff.close()
    assert (len(submitted(tmp_path)), (tmp_path / "queue").read_text()) == (1, "")


@pytest.mark.parametrize("fate", ["", "1 PREEMPTED None", "1 FAILED x", "1 RUNNING None"])
@pytest.mark.parametrize("had_connected", [False, True])
def test_a_lost_job_of_several_cores_is_replaced(staff_of, tmp_path, fate, had_connected):
    staff, said = staff_of(workers={"cores": 8, "maximum": 1})
    staff.attend(WORK, 0)
    (tmp_path / "queue").write_text("1 RUNNING None\n")
    staff.attend(Load(100, {f"1-worker-{i}": 1 for i in range(8 * had_connected)}), 10)
    (tmp_path / "queue").write_text(fate + "\n")
    for second in (20, 700, 710, 720):
        staff.attend(WORK, second)
    assert len(submitted(tmp_path)) == 2
    assert any("before it connected" in text for text in said) != had_connected


@pytest.mark.parametrize("results", [0, 1])
def test_a_task_that_outlasts_its_worker_is_pointed_out(staff_of, tmp_path, results):
    staff, said = staff_of(workers={"maximum": 1})
    staff.attend(WORK, 0)
    staff.attend(Load(1, {"1-worker": 1}), 10)
    (tmp_path / "queue").write_text("1 COMPLETED None\n")
    staff.attend(Load(1, {}, results), 3300)
    assert any("workers.minutes" in text for text in said) == (not results)


def test_a_name_that_looks_like_an_option_gets_past_the_plugin():
    resources = RunOptions(settings(reservation="course-Jan"), asks_slurm=False).resources()
    validate_slurm_extra(SimpleNamespace(resources=SimpleNamespace(**resources)))
    assert shlex.split(resources["slurm_extra"])[-1] == "--reservation=course-Jan"


def test_a_job_that_was_once_refused_is_submitted_again(staff_of, tmp_path):
    staff, said = staff_of()
    (tmp_path / "refusal").write_text("sbatch: error: QOSMaxSubmitJobPerUserLimit")
    staff.check()
    (tmp_path / "refusal").write_text("sbatch: error: Socket timed out")
    for second in range(4):
        staff.attend(WORK, second)
    assert len(submitted(tmp_path)) == 1
    assert "Socket timed out" in said[0]


def test_no_job_is_taken_for_lost_while_slurm_does_not_answer(staff_of, tmp_path):
    staff, _ = staff_of(workers={"maximum": 1})
    staff.attend(WORK, 0)
    (tmp_path / "queue").unlink()
    for second in (10, 20, 30):
        staff.attend(WORK, second)
    assert len(submitted(tmp_path)) == 1


@pytest.mark.parametrize("squeue", ["", "true", "exit 1", "echo 1 NODE_FAIL None", "echo ???"])
@pytest.mark.parametrize("scancel", ["", "exit 1"])
@pytest.mark.parametrize("since", [0, 50])
def test_no_confusion_passes_the_maximum_or_goes_unreported(
    staff_of, tmp_path, squeue, scancel, since
):
    staff, said = staff_of(workers={"maximum": 1})
    for second in range(0, 600, 10):
        for name, script in {"squeue": squeue, "scancel": scancel}.items():
            if script and second == since:
                (tmp_path / name).write_text(f"#!/bin/sh\n{script}")
        staff.attend(WORK, second)
        assert len((tmp_path / "queue").read_text().splitlines()) <= 1
    assert len(submitted(tmp_path)) <= 2
    assert any("No Dask worker has come" not in text for text in said) == bool(squeue)
    staff.close()
    left = (tmp_path / "queue").read_text().split()
    assert bool(left) == bool(scancel)
    assert not left or f"`scancel --clusters=beta {left[0]}`" in said[-1]


def test_a_cancelled_job_counts_toward_the_maximum_until_it_has_ended(staff_of, tmp_path):
    staff, said = staff_of(workers={"maximum": 1})
    staff.attend(WORK, 0)
    staff.attend(Load(100, {"1-worker": 1}), 10)
    (tmp_path / "scancel").write_text("#!/bin/sh\n")
    (tmp_path / "queue").write_text("1 COMPLETING None\n")
    for second in (50, 60, 200):
        staff.attend(WORK, second)
    assert len(submitted(tmp_path)) == 1
    assert "still COMPLETING" in said[-1]
    (tmp_path / "queue").write_text("1 CANCELLED None\n")
    staff.attend(WORK, 210)
    assert len(submitted(tmp_path)) == 2


def test_the_sites_options_reach_workers_and_runs(staff_of, tmp_path):
    site = {
        "qos": "long",
        "sbatch": {"exclude": "n[1-3]", "exclusive": True, "mail-user": "a b"},
        "scheduler_interface": "eth0",
        "worker_interface": "ib0",
        "workers": {"cores": 8, "qos": "wide", "sbatch": {"exclusive": False}},
        "runs": {"memory_per_core_mb": 900, "reservation": "r", "sbatch": {"gres": "tmp:9"}},
    }
    staff_of(**site)[0].attend(WORK, 0)
    words = set(submitted(tmp_path)[0].split())
    assert {"--qos=wide", "--exclude=n[1-3]", "--mem=16000", "--cpus-per-task=8"} <= words
    assert "--exclusive" not in words
    assert "--interface=ib0" in (tmp_path / "script").read_text()
    runs = RunOptions(settings(**site), asks_slurm=False).resources()
    assert (runs["qos"], runs["gres"], runs["mem_mb_per_cpu"](None, 3)) == ("long", "tmp:9", 3600)
    assert runs["slurm_extra"] == (
        "--nice=1000 '--exclude=n[1-3]' --exclusive '--mail-user=a b' --reservation=r"
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sbatch": {"time": 5}}, "sbatch: give time as `minutes`"),
        ({"runs": {"sbatch": {"job-name": "x"}}}, "runs.sbatch: job-name cannot be set"),
        ({"sbatch": {"-C": "x"}}, "not the long name"),
        ({"workers": {"memory_mb": 900, "memory_per_core_mb": 900}}, "not both"),
    ],
)
def test_an_option_that_cannot_work_is_refused_with_its_place(keys, message):
    with pytest.raises(cgn.InputError, match=message):
        settings(**keys)


def test_a_model_finds_what_the_set_up_provides(write_problem, tmp_path):
    (tools := tmp_path / "tools").mkdir()
    (tools / "Rscript9").write_text("#!/bin/sh\ntail -n 1 parameters.csv > predictions.csv")
    (tools / "Rscript9").chmod(0o755)
    file, before = write_problem(data="DV\n2", command=["Rscript9"]), dict(os.environ)
    module = f'module() {{ PATH="{tools}:$PATH"; echo loaded; }}'
    with set_up([module, "module load R"]):
        assert cgn.load_problem(file).predict([3]).item() == 3
    assert dict(os.environ) == before
    with pytest.raises(cgn.InputError, match=r"executable.*said: no R"), set_up(["echo no R"]):
        cgn.load_problem(file)
