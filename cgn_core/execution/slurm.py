"""Slurm's commands."""

import getpass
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


class SlurmError(RunError):
    @property
    def may_pass(self) -> bool:
        """As when the controller is busy, or the user has too many jobs just now."""
        return bool(_PASSING.search(str(self).replace("(job submit limit,", "")))


class JobState(NamedTuple):
    name: str
    reason: str

    @property
    def has_ended(self) -> bool:
        return self.name in _ENDED


def arguments(options: Options) -> list[str]:
    return [
        f"--{name}" if value is True else f"--{name}={value}"
        for name, value in options.items()
        if value is not False
    ]


def submit(options: Options, lines: Iterable[str]) -> str:
    """Gives the job's number."""
    answer = _sbatch({**options, "parsable": True}, lines)
    if not (numbers := re.findall(r"^(?:Submitted batch job )?([0-9]+)(?:;.*)?$", answer, re.M)):
        raise SlurmError(f"sbatch gave no job number: {answer!r}")
    return str(numbers[-1])


def objection(options: Options) -> SlurmError | None:
    """Why Slurm would refuse such a job."""
    try:
        _sbatch({**options, "test-only": True}, ["true"])
    except SlurmError as error:
        return error
    return None


def job_states() -> dict[str, JobState] | None:
    """Of all the user's jobs that Slurm remembers. None if it does not answer."""
    try:
        listing = _run(
            ["squeue", "-h", "-a", "-t", "all", "-u", getpass.getuser(), "-o", "%i %T %r"]
        )
    except SlurmError:
        return None
    rows = [[*line.split(maxsplit=2), ""] for line in listing.splitlines()]
    return {row[0]: JobState(*row[1:3]) for row in rows if len(row) > 2}


def cancel(jobs: Iterable[str]) -> bool:
    try:
        if jobs := list(jobs):
            _run(["scancel", *jobs])
    except SlurmError:
        return False
    return True


def shorten(job: str, minutes: int) -> None:
    with suppress(SlurmError):
        _run(["scontrol", "update", f"JobId={job}", f"TimeLimit={minutes}"])


def _sbatch(options: Options, lines: Iterable[str]) -> str:
    # A site's default, or the user's own SBATCH_EXPORT, may otherwise hide the environment.
    fixed: Options = {"nodes": "1", "ntasks": "1", "export": "ALL"}
    script = "\n".join(["#!/usr/bin/env bash", *lines, ""])
    return _run(["sbatch", *arguments(options | fixed)], script)


def _run(command: list[str], script: str = "") -> str:
    try:
        result = subprocess.run(
            command, input=script, capture_output=True, text=True, timeout=_ANSWER_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} gave no answer") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} cannot be run: {error.strerror}") from None
    if result.returncode:
        raise SlurmError(" ".join(result.stderr.split()))
    return result.stdout
