"""Putting the runs that Snakemake's Slurm plugin submits under a `JobTracker`.

Left alone, the plugin waits for ever for a job that is preempted, forgotten, in a hidden partition
or on another cluster, and drops every job when `squeue` fails. It also has a job retried while
Slurm may still run or requeue it, and on Ctrl-C cancels only some jobs.
"""

import logging
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from cgn_core.execution import slurm
from cgn_core.execution.job_tracker import JobTracker
from cgn_core.execution.site_setup import using_environment
from cgn_core.study.lookout import Lookout

log = logging.getLogger(__name__)
_LONGEST_POLL_SECONDS = 15  # or Slurm may forget a job between two polls


@dataclass
class _Run:
    submission: Any  # the plugin's record of it
    lookout: Lookout
    failure: dict[str, Any] | None = None  # the plugin's report, held back until the job has ended


@contextmanager
def noticing_lost_jobs(first_minutes: int) -> Iterator[None]:
    """Amend the plugin meanwhile. `first_minutes` are those of a run's first attempt."""
    import snakemake_executor_plugin_slurm as plugin

    base, tracker = plugin.Executor, JobTracker(log.warning)
    report_submission, report_success = base.report_job_submission, base.report_job_success
    report_error, check = base.report_job_error, base.check_active_jobs
    find_number = plugin.validate_or_get_slurm_job_id
    runs: dict[Any, _Run] = {}  # by Snakemake's job, until it is told the outcome
    clusters: dict[str, str] = {}  # by job number

    def validate_or_get_slurm_job_id(number: str, answer: str) -> str:
        number, job = find_number(number, answer), slurm.submitted_job(answer)
        clusters[number] = job.cluster if job else ""
        return number

    def report_job_submission(executor: Any, submission: Any, **options: Any) -> None:
        tracker.label, number = executor.run_uuid, submission.external_jobid
        cluster = clusters.get(number.split("_")[0], "")  # an array's tasks are 12_1, 12_2, ...
        job = tracker.add(slurm.JobId(number, cluster), time.monotonic())
        minutes = int(submission.job.resources.get("runtime") or first_minutes)
        runs[submission.job] = _Run(submission, Lookout(job, minutes, first_minutes))
        report_submission(executor, submission, **options)

    def report_job_success(executor: Any, submission: Any) -> None:
        tracker.finish(runs.pop(submission.job).lookout.job, time.monotonic())
        report_success(executor, submission)

    def report_job_error(executor: Any, submission: Any, msg: str = "", **details: Any) -> None:
        tracker.label, now = executor.run_uuid, time.monotonic()
        if (run := runs.get(submission.job)) is None:
            cause = slurm.SlurmError(msg.partition("sbatch call:")[0])
            run = _Run(submission, Lookout(tracker.add_failure(cause, now), 0, 0))
        tracker.finish(run.lookout.job, now)
        tracker.cancel([run.lookout.job], now)
        run.failure, runs[submission.job] = {"msg": msg, **details}, run

    async def check_active_jobs(executor: Any, active: list[Any]) -> AsyncIterator[Any]:
        async for _ in check(executor, [own for own in active if is_awaited(own)]):
            pass
        tracker.review(time.monotonic())
        # Those that are being submitted meanwhile wait for the next poll.
        for run in [own for own in list(runs.values()) if own.failure or own.submission in active]:
            job = run.lookout.job
            if job.end is None:
                run.lookout.attend()
                if run.submission in active:
                    yield run.submission
            elif job.end == "COMPLETED" and not run.failure:
                report_job_success(executor, run.submission)
            else:  # its marker proves nothing, as that may be of an earlier run
                del runs[run.submission.job]
                failure = run.failure or {"msg": f"Slurm job {job.id} is {job.end}. "}
                report_error(executor, run.submission, **failure)
        executor.next_seconds_between_status_checks = min(
            executor.next_seconds_between_status_checks, _LONGEST_POLL_SECONDS
        )

    def is_awaited(submission: Any) -> bool:
        return submission.job in runs and not runs[submission.job].failure

    def cancel_jobs(_executor: Any, _active: list[Any]) -> None:
        tracker.close(time.monotonic())

    replacements = [
        (plugin, validate_or_get_slurm_job_id),
        (base, report_job_submission),
        (base, report_job_success),
        (base, report_job_error),
        (base, check_active_jobs),
        (base, cancel_jobs),
    ]
    with using_environment(slurm.environment(slurm.chosen_clusters())), ExitStack() as stack:
        for owner, function in replacements:
            stack.callback(setattr, owner, function.__name__, getattr(owner, function.__name__))
            setattr(owner, function.__name__, function)
        stack.callback(cancel_jobs, None, [])
        yield
