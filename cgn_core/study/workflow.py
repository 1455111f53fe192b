"""What the Snakefile calls. Its rules and hooks only point here."""

import atexit
import shutil
import signal
import subprocess
import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from cgn_core.console import exit_status, show_notes
from cgn_core.errors import InputError, RunError
from cgn_core.files.notes import silence
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.storage.locks import Lock, locked
from cgn_core.study.belongings import note
from cgn_core.study.jobs import job_command
from cgn_core.study.orders import CHANGED, StudyOrder
from cgn_core.study.own_jobs import OwnJobs
from cgn_core.study.plan import Plan
from cgn_core.study.receipts import is_of_another_order, marker_of
from cgn_core.study.run_options import RunOptions
from cgn_core.study.staleness import outdated_markers, withdraw_outdated

DEFAULT_STUDY = "config/config.yaml"
_UPGRADE = (
    "this directory's Snakefile is of an earlier release, and has no rules for that. To upgrade, "
    "run `cgn init` in a new directory, and copy its Snakefile, workflow/ and profiles/ over "
    "these. Your results stay."
)
_LEFTOVERS_AT_ONCE = 16
_LONGEST_ARGUMENT = 20_000  # Linux takes 128 kB, and quoting may multiply the length
_FEW = 5  # jobs that Snakemake runs beside itself at a time, unless it is given `cores`


def _stop(error: Exception) -> NoReturn:
    """Snakemake would bury the message under a traceback."""
    print(f"error: {error}", file=sys.stderr)
    raise SystemExit(2 if isinstance(error, InputError) else 1)


class StudyWorkflow:
    def __init__(self, workflow: Any, simulates: bool = False) -> None:
        """Runs whenever the Snakefile is read, which happens again in every Slurm job.

        The first release's does not say that it `simulates`, and has no rules for that.
        """
        self._workflow, self._held, self._interrupted = workflow, ExitStack(), False
        self._simulates, self._is_refused = simulates, False
        self._cheap: set[str] = set()
        show_notes()
        try:
            self.plan = self._read_plan()
            if workflow.is_main_process:
                from cgn_core.study.checks import check_plan

                cheap = check_plan(self.plan)
                self._cheap = cheap if self.plan.cluster.scatter == "auto" else set()
                self._forget_outdated()
        except (InputError, RunError, OSError) as error:
            _stop(error)
        places = self.plan.places
        self.markers, self.logs = str(places.markers), str(places.logs)
        self.report = str(places.reports / "index.html")
        self.python = sys.executable
        if not workflow.local_exec and "waiting" not in workflow.global_resources:
            workflow.register_resource("waiting", workflow.resource_settings.cores or _FEW)
        self._options = RunOptions(self.plan.cluster, workflow.is_main_process and _has_slurm())

    def _read_plan(self) -> Plan:
        root, given = Path(self._workflow.basedir), self._workflow.config_settings
        default = Path(DEFAULT_STUDY) if Path(DEFAULT_STUDY).exists() else root / DEFAULT_STUDY
        plan = Plan(list(given.configfiles) or [default], given.config or {}, root)
        if not self._simulates:
            plan.without_simulations(_UPGRADE)
        return plan

    def problem_files(self, _wildcards: Any) -> list[str]:
        """Return no inputs: an order has its files' digests, and Snakemake would only add dates."""
        return []

    def fit_markers(self, wildcards: Any) -> list[str]:
        fits = self.plan.problems[wildcards.problem].fits
        return [str(marker_of("fit", order)) for order in fits.values()]

    def batch_markers(self, wildcards: Any) -> list[str]:
        batches = self.plan.problems[wildcards.problem].replicates
        return [str(marker_of("replicate", order)) for order in batches]

    def result_markers(self, wildcards: Any) -> list[str]:
        _, analysis, _, extras, _ = self.plan.stages(wildcards.problem)
        return [str(marker_of(*job)) for job in analysis + extras]

    def page_markers(self, _wildcards: Any) -> list[str]:
        return [str(marker_of("page", own.order)) for own in self.plan.problems.values()]

    def fit_order(self, wildcards: Any) -> str:
        fits = self.plan.problems[wildcards.problem].fits
        return _argument(fits[wildcards.solver, int(wildcards.seed)])

    def analysis_order(self, wildcards: Any) -> str:
        return _argument(self.plan.problems[wildcards.problem].order)

    def design_order(self, wildcards: Any) -> str:
        order = self.plan.problems[wildcards.problem].design
        assert order is not None
        return _argument(order)

    def replicate_order(self, wildcards: Any) -> str:
        batches = self.plan.problems[wildcards.problem].replicates
        return _argument(batches[int(wildcards.get("batch", 0))])

    def page_order(self, wildcards: Any) -> str:
        return _argument(self.plan.page_order(wildcards.problem))

    def index_order(self, _wildcards: Any) -> str:
        return _argument(self.plan.index_order())

    @property
    def resources(self) -> dict[str, Any]:
        """A job for a worker only waits beside Snakemake, so `--jobs` does not count it."""
        return self._options.resources() | {
            "_nodes": lambda wildcards: int(not self._is_for_a_worker(wildcards)),
            "waiting": lambda wildcards: int(self._is_for_a_worker(wildcards)),
        }

    def _is_for_a_worker(self, wildcards: Any) -> bool:
        return self.plan.cluster.mode == "shared" and wildcards.get("problem") in self._cheap

    @contextmanager
    def _keeping_cheap_jobs_here(self) -> Iterator[None]:
        """Snakemake decides by rule what is submitted. A second rule for cheap jobs would hide
        them from `--until fit` and its like, and older study directories would lack it.
        """
        from snakemake.jobs import Job

        by_rule = Job.is_local

        def is_local(job: Any) -> bool:
            is_page = job.rule.name == "page" and self.plan.cluster.mode == "shared"
            return by_rule.fget(job) or is_page or self._is_for_a_worker(job.wildcards)

        Job.is_local = property(is_local)
        try:
            yield
        finally:
            Job.is_local = by_rule

    def start(self) -> None:
        places = self.plan.places
        atexit.register(self._held.close)
        signal.signal(signal.SIGINT, self._note_interruption)
        places.markers.mkdir(parents=True, exist_ok=True)
        try:
            # In place of Snakemake's own lock, which outlives a kill and must be lifted by hand.
            refusal = f"the study {places.study} is already running, here or on another node."
            if self._is_refused:
                raise InputError(refusal)
            lock = self._held.enter_context(locked(places.markers / "lease", refusal))
            withdraw_outdated(self.plan)
            self._serve(lock)
        except (InputError, RunError, OSError) as error:
            self._held.close()
            _stop(error)

    def _serve(self, lock: Lock) -> None:
        from cgn_core.execution.clusters import KeeperOrder, connected, keys_in
        from cgn_core.study.connection import serving
        from cgn_core.study.dispatch import Dispatcher, listening
        from cgn_core.study.lost_jobs import noticing_lost_jobs

        places, cluster, workflow = self.plan.places, self.plan.cluster, self._workflow
        hold, cores = self._held.enter_context, workflow.cores if workflow.local_exec else 0
        local_workers = (cluster.workers.local or cores) if cores else 0
        order = KeeperOrder(
            settings=cluster, local_workers=local_workers, on_demand=True, token=uuid.uuid4().hex
        )
        address = hold(serving(places, order, lock))
        client = hold(connected(address, keys_in(places.private))) if address else None
        own_jobs = None
        if not workflow.local_exec and _has_slurm():
            hold(self._keeping_cheap_jobs_here())
            hold(noticing_lost_jobs(cluster.runs.minutes))
            own_jobs = hold(closing(OwnJobs(places, self._options, workflow.nodes or 1)))
        fits = sum(len(own.fits) + len(own.replicates) for own in self.plan.problems.values())
        threads = max(1, cores // max(fits, 1))
        hold(
            listening(Dispatcher(client, self._cheap, own_jobs, cluster.patience_seconds, threads))
        )

    def succeed(self) -> None:
        try:
            with self._held:
                self._refuse_changes()
        except RunError as error:
            _stop(error)
        if marker_of("index", self.plan.index_order()).exists():
            print(f"Report: {Path(self.report).absolute()}", file=sys.stderr)

    def fail(self) -> None:
        """Report what did finish. The next call tries the rest again, and what follows from it."""
        with self._held:
            steps = (self._refuse_changes, self._report_the_rest)
            if not self._interrupted and not any(map(exit_status, steps)):
                print(
                    f"Report, without the runs that failed: {Path(self.report).absolute()}",
                    file=sys.stderr,
                )

    def _note_interruption(self, _number: int, _frame: FrameType | None) -> None:
        self._interrupted = True
        raise KeyboardInterrupt

    def _report_the_rest(self) -> None:
        def finish(name: str) -> None:
            fits, analysis, _, extras, page = self.plan.stages(name)
            is_complete = all(marker_of(*job).exists() for job in fits)
            left = [job for job in extras if not marker_of(*job).exists()]
            for job in analysis * (not is_complete) + [own for own in left if own[0] == "gather"]:
                self._perform(*job)
            if not is_complete or left or not marker_of(*page[0]).exists():
                self._perform(*page[0])

        at_once = _LEFTOVERS_AT_ONCE if not self._workflow.local_exec else self._workflow.cores
        pool = ThreadPoolExecutor(at_once)
        self._held.callback(pool.shutdown, wait=False, cancel_futures=True)
        list(pool.map(finish, self.plan.problems))
        if self._perform("index", self.plan.index_order()):
            raise RunError(f"no report could be written; see {self.logs}.")

    def _perform(self, job: str, order: StudyOrder) -> int:
        """As its rule would, so the dispatcher decides where."""
        from cgn_core.study.work import JOBS

        log = JOBS[job].log(order)
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as file:
            command = job_command(job, _argument(order))
            return subprocess.run(command, stdout=file, stderr=file).returncode

    def _forget_outdated(self) -> None:
        """Remove the markers of the jobs that must run again, before Snakemake looks for them."""
        places = self.plan.places
        if not (markers := outdated_markers(self.plan)):
            return
        # If the study is running elsewhere, what is missing is being made. This call cannot start.
        self._is_refused = True
        with suppress(InputError), locked(places.markers / "lease", ""):
            for marker in markers:
                marker.unlink(missing_ok=True)
            self._is_refused = False

    def _refuse_changes(self) -> None:
        """Fail if the results that this call has made are no longer what its files ask for."""
        refusal = RunError(f"the study's file or one of its problems {CHANGED}")
        try:
            with silence():
                plan = self._read_plan()
        except (InputError, OSError):
            raise refusal from None
        jobs = plan.jobs()
        # A Slurm job reads the files for itself, and may have met an edit that was undone since.
        if jobs != self.plan.jobs() or any(is_of_another_order(*job) for job in jobs):
            if plan.places == self.plan.places:
                for marker in outdated_markers(plan):
                    marker.unlink(missing_ok=True)
                withdraw_outdated(plan)
            raise refusal


def _has_slurm() -> bool:
    return shutil.which("sbatch") is not None


def _argument(order: StudyOrder) -> str:
    """Return an order as JSON, or as a file if it is too long for a command line."""
    text = order.model_dump_json()
    if len(text) <= _LONGEST_ARGUMENT:
        return text
    file = order.places.markers / ".orders" / f"{fingerprint(text)}.json"
    if not file.is_file() or file.read_bytes() != text.encode():
        note(file, text)
    return f"@{file}"
