"""What the Snakefile calls. Its rules and hooks only point here."""

import atexit
import shutil
import signal
import subprocess
import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from cgn_core.console import exit_status, show_notes
from cgn_core.errors import InputError, RunError
from cgn_core.files.documents import Schema
from cgn_core.storage.completeness import is_whole
from cgn_core.storage.locks import Lock, is_locked, locked
from cgn_core.storage.metadata import read_metadata
from cgn_core.storage.reading import REPLICATES
from cgn_core.study.jobs import job_command
from cgn_core.study.own_jobs import OwnJobs
from cgn_core.study.plan import Plan
from cgn_core.study.run_options import RunOptions

DEFAULT_STUDY = "config/config.yaml"
_UPGRADE = (
    "this directory's Snakefile is of an earlier release, and has no rules for that. To upgrade, "
    "run `cgn init` in a new directory, and copy its Snakefile, workflow/ and profiles/ over "
    "these. Your results stay."
)
_LEFTOVERS_AT_ONCE = 16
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
        root, given = Path(workflow.basedir), workflow.config_settings
        default = Path(DEFAULT_STUDY) if Path(DEFAULT_STUDY).exists() else root / DEFAULT_STUDY
        self._cheap: set[str] = set()
        show_notes()
        try:
            self.plan = Plan(list(given.configfiles) or [default], given.config or {}, root)
            if not simulates:
                self.plan.without_simulations(_UPGRADE)
            if workflow.is_main_process:
                from cgn_core.study.checks import check_plan

                cheap = check_plan(self.plan)
                self._cheap = cheap if self.plan.cluster.scatter == "auto" else set()
                self._forget_what_is_gone()
        except (InputError, RunError, OSError) as error:
            _stop(error)
        places = self.plan.places
        self.markers, self.logs = str(places.markers), str(places.logs)
        self.report = str(places.reports / "index.html")
        self.python = sys.executable
        if not workflow.local_exec and "waiting" not in workflow.global_resources:
            workflow.register_resource("waiting", workflow.resource_settings.cores or _FEW)
        self._options = RunOptions(self.plan.cluster, workflow.is_main_process and _has_slurm())

    def problem_files(self, wildcards: Any) -> list[str]:
        return self.plan.problems[wildcards.problem].files

    def fit_markers(self, wildcards: Any) -> list[str]:
        return [
            str(self._fit_marker(wildcards.problem, *key))
            for key in self.plan.problems[wildcards.problem].fits
        ]

    def batch_markers(self, wildcards: Any) -> list[str]:
        batches = self.plan.problems[wildcards.problem].replicates
        return [str(self._marker(own.problem, f"{REPLICATES}-{own.batch}")) for own in batches]

    def result_markers(self, wildcards: Any) -> list[str]:
        extras = self.plan.problems[wildcards.problem].extras
        return [str(self._marker(wildcards.problem, kind)) for kind in ("analysis", *extras)]

    def page_markers(self, _wildcards: Any) -> list[str]:
        return [f"{self.markers}/{problem}/page.done" for problem in self.plan.problems]

    def fit_order(self, wildcards: Any) -> str:
        return _json(
            self.plan.problems[wildcards.problem].fits[wildcards.solver, int(wildcards.seed)]
        )

    def analysis_order(self, wildcards: Any) -> str:
        return _json(self.plan.problems[wildcards.problem].order)

    def design_order(self, wildcards: Any) -> str:
        order = self.plan.problems[wildcards.problem].design
        assert order is not None
        return _json(order)

    def replicate_order(self, wildcards: Any) -> str:
        batches = self.plan.problems[wildcards.problem].replicates
        return _json(batches[int(wildcards.get("batch", 0))])

    def page_order(self, wildcards: Any) -> str:
        return _json(self.plan.page_order(wildcards.problem))

    def index_order(self, _wildcards: Any) -> str:
        return _json(self.plan.index_order())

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
            self._serve(self._held.enter_context(locked(places.markers / "lease", refusal)))
        except (InputError, RunError) as error:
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
        self._held.close()
        if Path(self.report).exists():
            print(f"Report: {Path(self.report).absolute()}", file=sys.stderr)

    def fail(self) -> None:
        """Report what did finish. No marker is written, so the next run tries the rest again."""
        with self._held:
            if not self._interrupted and exit_status(self._report_the_rest) == 0:
                print(
                    f"Report, without the runs that failed: {Path(self.report).absolute()}",
                    file=sys.stderr,
                )

    def _note_interruption(self, _number: int, _frame: FrameType | None) -> None:
        self._interrupted = True
        raise KeyboardInterrupt

    def _marker(self, problem: str, job: str) -> Path:
        return self.plan.places.markers / problem / f"{job}.done"

    def _fit_marker(self, problem: str, label: str, seed: int) -> Path:
        return self.plan.places.markers / problem / label / f"seed-{seed}.done"

    def _report_the_rest(self) -> None:
        def finish(name: str) -> None:
            planned = self.plan.problems[name]
            all_fitted = all(self._fit_marker(name, *key).exists() for key in planned.fits)
            if not all_fitted:
                self._perform("analyse", planned.order)
            left = [kind for kind in planned.extras if not self._marker(name, kind).exists()]
            if REPLICATES in left:
                self._perform("gather", planned.replicates[0])
            if not all_fitted or left or not self._marker(name, "page").exists():
                self._perform("page", self.plan.page_order(name))

        at_once = _LEFTOVERS_AT_ONCE if not self._workflow.local_exec else self._workflow.cores
        pool = ThreadPoolExecutor(at_once)
        self._held.callback(pool.shutdown, wait=False, cancel_futures=True)
        list(pool.map(finish, self.plan.problems))
        if self._perform("index", self.plan.index_order()):
            raise RunError(f"no report could be written; see {self.logs}.")

    def _perform(self, job: str, order: Schema) -> int:
        """As its rule would, so the dispatcher decides where."""
        from cgn_core.study.work import JOBS

        log = JOBS[job].log(order)
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as file:
            command = job_command(job, _json(order))
            return subprocess.run(command, stdout=file, stderr=file).returncode

    def _forget_what_is_gone(self) -> None:
        """A marker stands for a store or a page. If any of that is gone, its job runs again."""
        places = self.plan.places
        if is_locked(places.markers / "lease"):  # what is missing is being made
            return
        if not (places.reports / "index.html").exists():
            (places.markers / "index.done").unlink(missing_ok=True)
        for name, planned in self.plan.problems.items():
            gone = [
                self._fit_marker(name, *key)
                for key, order in planned.fits.items()
                if not all(is_whole(places.store(name, order.label, seed)) for seed in order.seeds)
            ]
            if gone or not (_is_done(places.analysis(name)) or places.no_analysis(name).exists()):
                gone.append(self._marker(name, "analysis"))
            for kind in planned.extras:
                if not (is_whole(places.extra(name, kind)) or places.no_extra(name, kind).exists()):
                    gone += [
                        self._marker(name, kind),
                        *places.markers.glob(f"{name}/{kind}-*.done"),
                    ]
            if planned.replicates and not places.outcomes(name, REPLICATES).exists():
                gone += places.markers.glob(f"{name}/{REPLICATES}*.done")
            if gone or not (places.reports / f"{name}.html").exists():
                gone += [self._marker(name, "page"), places.markers / "index.done"]
            for marker in gone:
                marker.unlink(missing_ok=True)


def _is_done(analysis: Path) -> bool:
    """One that its budget cut short goes on from its checkpoint, whenever the study is run."""
    metadata = read_metadata(analysis) if is_whole(analysis) else None
    return metadata is not None and not metadata[".zattrs"].get("unfinished")


def _has_slurm() -> bool:
    return shutil.which("sbatch") is not None


def _json(order: Schema) -> str:
    return order.model_dump_json()
