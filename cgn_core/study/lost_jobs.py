"""Jobs that Snakemake's Slurm plugin would wait for without end.

It expects a preempted job to be resumed, which only some sites do, and takes a job that Slurm has
forgotten to be still running. Its polls also grow so rare that Slurm may forget between two. And
when `squeue` does not answer it drops every job, which Snakemake then never hears of again.
"""

from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from cgn_core.execution import slurm
from cgn_core.study.lookout import Lookout

_LONGEST_POLL_SECONDS = 15


@contextmanager
def _noting_reports(executor: Any) -> Iterator[set[int]]:
    """Gives the identities of the jobs whose end the executor reports meanwhile."""
    reported: set[int] = set()

    def noted(report: Any, job: Any, *arguments: Any, **options: Any) -> None:
        reported.add(id(job))
        report(job, *arguments, **options)

    names = ("report_job_success", "report_job_error")
    for name in names:
        setattr(executor, name, partial(noted, getattr(executor, name)))
    try:
        yield reported
    finally:
        for name in names:
            delattr(executor, name)


@contextmanager
def noticing_lost_jobs(first_minutes: int) -> Iterator[None]:
    """`first_minutes` are those of a run's first attempt."""
    from snakemake_executor_plugin_slurm import Executor

    plugins_check = Executor.check_active_jobs
    lookouts: dict[str, Lookout] = {}

    async def check_active_jobs(executor: Any, active_jobs: list[Any]) -> AsyncIterator[Any]:
        with _noting_reports(executor) as reported:
            async for _ in plugins_check(executor, active_jobs):
                pass
        awaited = [job for job in active_jobs if id(job) not in reported]
        states = slurm.job_states() if awaited else None
        for job in awaited:
            number, resources = job.external_jobid, job.job.resources
            # squeue does not list these under that number.
            is_hidden = not number.isdecimal() or any(
                resources.get(name) for name in ("cluster", "clusters", "slurm_cluster")
            )
            minutes = int(resources.get("runtime") or first_minutes)
            lookout = lookouts.setdefault(number, Lookout(number, minutes, first_minutes))
            if states is None or is_hidden or not (loss := lookout.loss(states)):
                yield job
            else:  # its marker proves nothing, as that may be of an earlier run
                slurm.cancel([number])
                executor.report_job_error(job, msg=f"Slurm job {number} is {loss}. ")
        executor.next_seconds_between_status_checks = min(
            executor.next_seconds_between_status_checks, _LONGEST_POLL_SECONDS
        )

    Executor.check_active_jobs = check_active_jobs
    try:
        yield
    finally:
        Executor.check_active_jobs = plugins_check
