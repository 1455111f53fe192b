"""Slurm's commands, run so that the user's environment cannot change what they mean."""

import os
import re
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from cgn_core.errors import RunError
from cgn_core.execution.cluster_settings import Options

_ANSWER_SECONDS = 120
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "TIMEOUT"),
}
_PASSING = re.compile(r"timed out|no answer|temporar|unable to contact|submit ?(job|limit)", re.I)
_ANSWER_LOST = re.compile(
    r"timed out|no answer|no job number|zero bytes|socket|connection|unexpected m|job id", re.I
)
_NO_SUCH_JOB = re.compile(r"invalid job id|already complet", re.I)
_SUBMITTED = re.compile(
    r"^(?:Submitted batch job )?([0-9]+)(?:(?:;| on cluster )(\S+))?[; ]*$", re.M
)
# Filters hide jobs from squeue, and make scancel do nothing and succeed. The others make one
# submission many jobs, keep sbatch from returning, or move the job's messages out of its log.
_MISLEADING = (
    *("SQUEUE_", "SCANCEL_", "SCONTROL_", "SINFO_"),
    *("SBATCH_ARRAY_INX", "SBATCH_WAIT=", "SBATCH_ERROR"),
)
_CLUSTER_VARIABLES = ("SLURM_CLUSTERS", "SBATCH_CLUSTERS")  # sbatch prefers the first


class SlurmError(RunError):
    @property
    def may_pass(self) -> bool:
        """As when the controller is busy, or the user has too many jobs just now."""
        return bool(_PASSING.search(str(self).replace("(job submit limit,", "")))

    @property
    def may_have_submitted(self) -> bool:
        """Whether sbatch may have lost only the answer, so that the job exists."""
        return bool(_ANSWER_LOST.search(str(self)))


class JobId(NamedTuple):
    number: str
    cluster: str = ""  # empty for the cluster of this machine

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


class JobState(NamedTuple):
    name: str
    reason: str = ""
    labels: str = ""  # contains the job's name and its comment

    @property
    def has_ended(self) -> bool:
        return self.name in _ENDED or self == UNKNOWN


UNKNOWN = JobState("no longer known to Slurm")


def chosen_clusters() -> str:
    """The clusters that the environment sends jobs to, as a value for `--clusters`."""
    return next(filter(None, map(os.environ.get, _CLUSTER_VARIABLES)), "")


def environment(clusters: str) -> dict[str, str]:
    """This process's environment, such that every command addresses all jobs of `clusters`."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not f"{name}=".startswith(_MISLEADING) and name not in _CLUSTER_VARIABLES
    }
    return kept | (dict.fromkeys(_CLUSTER_VARIABLES, clusters) if clusters else {})


def arguments(options: Options) -> list[str]:
    return [
        f"--{name}" if value is True else f"--{name}={value}"
        for name, value in options.items()
        if value is not False
    ]


def submit(options: Options, lines: Iterable[str]) -> JobId:
    answer = _sbatch({**options, "parsable": True}, lines)
    if (job := submitted_job(answer)) is None:
        raise SlurmError(f"sbatch gave no job number: {answer!r}")
    return job


def submitted_job(answer: str) -> JobId | None:
    """Find the job in sbatch's output, to which a site may have added lines."""
    found = _SUBMITTED.findall(answer)
    return JobId(*found[-1]) if found else None


def objection(options: Options) -> SlurmError | None:
    """Why Slurm would refuse such a job."""
    try:
        _sbatch({**options, "test-only": True}, ["true"])
    except SlurmError as error:
        return error
    return None


def list_jobs(clusters: str) -> dict[JobId, JobState]:
    """Ask squeue for all the user's jobs that Slurm remembers, in hidden partitions too."""
    # With its header, which alone names the cluster. By user ID, as LOGNAME may be another's.
    command = ["squeue", "-a", "-r", "-t", "all", "-u", str(os.getuid())]
    cluster, jobs = clusters, {}
    for line in _run([*command, "-o", "%i %T %r |%j|%k"], clusters).splitlines():
        head, _, labels = line.partition("|")
        number, name, reason = [*head.strip().split(maxsplit=2), "", "", ""][:3]
        if number == "CLUSTER:":
            cluster = name
        elif name and number[0].isdecimal():
            jobs[JobId(number, cluster)] = JobState(name, reason, labels)
    return jobs


def show_job(job: JobId) -> JobState:
    """Ask scontrol for one job. Unlike squeue, it says so if there is no such job."""
    try:
        states = show_jobs(job.cluster, job.number)
    except SlurmError as error:
        if _NO_SUCH_JOB.search(str(error)):
            return UNKNOWN
        raise
    if not states:
        raise SlurmError("scontrol showed nothing")
    return next(iter(states.values()))


def show_jobs(cluster: str, *number: str) -> dict[JobId, JobState]:
    """Ask scontrol for one job, or for everybody's, which is costly on a large site."""
    text = _run(["scontrol", "--all", "--oneliner", "show", "job", *number], cluster)
    rows = re.finditer(r"^JobId=(\d+) .*?\bJobState=(\S+) Reason=(\S*).*", text, re.M)
    return {JobId(row[1], cluster): JobState(row[2], row[3], row[0]) for row in rows}


def node_addresses() -> list[str]:
    """The compute nodes' addresses or names, as Slurm reaches them."""
    return _run(["sinfo", "-h", "-a", "-o", "%o"], chosen_clusters()).split()


def cancel(numbers: Iterable[str], cluster: str) -> None:
    """Cancel jobs of one cluster. It is no error if some have ended."""
    try:
        _run(["scancel", *numbers], cluster)
    except SlurmError as error:
        complaints = [text for text in str(error).split("scancel:") if text]
        if not all(map(_NO_SUCH_JOB.search, complaints)):
            raise


def shorten(job: JobId, minutes: int) -> None:
    with suppress(SlurmError):
        _run(["scontrol", "update", f"JobId={job.number}", f"TimeLimit={minutes}"], job.cluster)


def _sbatch(options: Options, lines: Iterable[str]) -> str:
    # A site's default, or the user's own SBATCH_EXPORT, may otherwise hide the environment.
    fixed: Options = {"nodes": "1", "ntasks": "1", "export": "ALL"}
    script = "\n".join(["#!/usr/bin/env bash", *lines, ""])
    return _run(["sbatch", *arguments(options | fixed)], chosen_clusters(), script)


def _run(command: list[str], clusters: str, script: str = "") -> str:
    try:
        result = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",  # in the names of the user's other jobs
            timeout=_ANSWER_SECONDS,
            env=environment(clusters),
            start_new_session=True,  # Ctrl-C must not cost a job's number, or its cancellation
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} gave no answer") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} cannot be run: {error.strerror}") from None
    if result.returncode:
        raise SlurmError(" ".join(result.stderr.split()) or f"{command[0]} gave no answer")
    return result.stdout
