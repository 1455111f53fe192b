"""What Snakemake's rules run: `python -m cgn_core.study.jobs <job> <order>`.

Beside Snakemake it hands the job to the study's dispatcher and waits, having imported next to
nothing. In a Slurm job, or if the dispatcher says so, it does the work itself.
"""

import json
import os
import socket
import sys
from typing import Any

# The dispatcher's socket, and the Slurm job that it runs in, if any.
DISPATCHER = "CGN_DISPATCHER"


def dispatcher_entry(path: str) -> str:
    return json.dumps([path, os.environ.get("SLURM_JOB_ID")])


def job_command(*arguments: str) -> list[str]:
    return [sys.executable, "-P", "-m", "cgn_core.study.jobs", *arguments]


def _ask(job: str, order: str) -> dict[str, Any]:
    path, slurm_job = json.loads(os.environ.get(DISPATCHER, "[null, null]"))
    if path is None or slurm_job != os.environ.get("SLURM_JOB_ID"):
        return {}
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rw") as line:
        try:
            connection.connect(path)
        except OSError:  # another kind of executor has put this job on another machine
            return {}
        print(json.dumps([job, order]), file=line, flush=True)
        answer: dict[str, Any] = json.loads(line.readline() or '{"status": 1}')
    return answer


def main(job: str, order: str, *flags: str) -> int:
    try:
        answer = _ask(job, order)
    except KeyboardInterrupt:
        return 130
    if "status" in answer:
        return int(answer["status"])
    from cgn_core.study.work import perform

    return perform(job, order, answer.get("threads"), "--alone" in flags or "alone" in answer)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
