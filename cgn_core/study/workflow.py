"""What the Snakefile calls. Its rules and hooks only point here."""

import atexit
import signal
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from cgn_core.console import exit_status, show_notes
from cgn_core.errors import InputError, RunError
from cgn_core.files.documents import Schema
from cgn_core.storage.locks import locked
from cgn_core.study.plan import Plan

DEFAULT_STUDY = "config/config.yaml"


def _stop(error: Exception) -> NoReturn:
    """Snakemake would bury the message under a traceback."""
    print(f"error: {error}", file=sys.stderr)
    raise SystemExit(2 if isinstance(error, InputError) else 1)


class StudyWorkflow:
    def __init__(self, workflow: Any) -> None:
        """Runs whenever the Snakefile is read, which happens again in every Slurm job."""
        self._workflow, self._held, self._interrupted = workflow, ExitStack(), False
        root, given = Path(workflow.basedir), workflow.config_settings
        default = Path(DEFAULT_STUDY) if Path(DEFAULT_STUDY).exists() else root / DEFAULT_STUDY
        show_notes()
        try:
            self.plan = Plan(list(given.configfiles) or [default], given.config or {}, root)
            if workflow.is_main_process:
                from cgn_core.study.checks import check_plan

                check_plan(self.plan)
                self._forget_what_is_gone()
        except InputError as error:
            _stop(error)
        places = self.plan.places
        self.markers, self.logs = str(places.markers), str(places.logs)
        self.report = str(places.reports / "index.html")
        self.python = sys.executable

    def problem_files(self, wildcards: Any) -> list[str]:
        return self.plan.problems[wildcards.problem].files

    def fit_markers(self, wildcards: Any) -> list[str]:
        return [
            str(self._fit_marker(wildcards.problem, *key))
            for key in self.plan.problems[wildcards.problem].fits
        ]

    def page_markers(self, _wildcards: Any) -> list[str]:
        return [f"{self.markers}/{problem}/page.done" for problem in self.plan.problems]

    def fit_order(self, wildcards: Any) -> str:
        return _json(
            self.plan.problems[wildcards.problem].fits[wildcards.solver, int(wildcards.seed)]
        )

    def analysis_order(self, wildcards: Any) -> str:
        return _json(self.plan.problems[wildcards.problem].order)

    def page_order(self, wildcards: Any) -> str:
        return _json(self.plan.page_order(wildcards.problem))

    def index_order(self, _wildcards: Any) -> str:
        return _json(self.plan.index_order())

    @property
    def resources(self) -> dict[str, Any]:
        cluster = self.plan.cluster
        site = {"slurm_account": cluster.account, "slurm_partition": cluster.partition}
        return {
            "mem_mb": cluster.runs.memory_mb,
            "runtime": cluster.runs.minutes,
            "slurm_extra": "--nice=1000",  # a waiting worker goes before a waiting run
            **{key: value for key, value in site.items() if value},
        }

    def start(self) -> None:
        from cgn_core.study.connection import serving

        places, cluster = self.plan.places, self.plan.cluster
        local_workers = (
            (cluster.workers.local or self._workflow.cores) if self._workflow.local_exec else 0
        )
        atexit.register(self._held.close)
        signal.signal(signal.SIGINT, self._note_interruption)
        places.markers.mkdir(parents=True, exist_ok=True)
        try:
            # In place of Snakemake's own lock, which outlives a kill and must be lifted by hand.
            self._held.enter_context(
                locked(
                    places.markers / "lease", f"the study {places.study} is already running here."
                )
            )
            self._held.enter_context(serving(places, cluster, local_workers))
        except (InputError, RunError) as error:
            _stop(error)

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

    def _fit_marker(self, problem: str, label: str, seed: int) -> Path:
        return self.plan.places.markers / problem / label / f"seed-{seed}.done"

    def _report_the_rest(self) -> None:
        from cgn_core.study import jobs

        for name, planned in self.plan.problems.items():
            all_fitted = all(self._fit_marker(name, *key).exists() for key in planned.fits)
            if not all_fitted:
                exit_status(partial(jobs.analyse, planned.order))
            if not all_fitted or not (self.plan.places.markers / name / "page.done").exists():
                jobs.page(self.plan.page_order(name))
        jobs.index(self.plan.index_order())

    def _forget_what_is_gone(self) -> None:
        """A marker stands for a store or a page. If that is gone, its job must run again."""
        places = self.plan.places
        if not (places.reports / "index.html").exists():
            (places.markers / "index.done").unlink(missing_ok=True)
        for name, planned in self.plan.problems.items():
            gone = [
                self._fit_marker(name, *key)
                for key, order in planned.fits.items()
                if not all(places.store(name, order.label, seed).exists() for seed in order.seeds)
            ]
            if gone or not (places.analysis(name).exists() or places.no_analysis(name).exists()):
                gone.append(places.markers / name / "analysis.done")
            if gone or not (places.reports / f"{name}.html").exists():
                gone += [places.markers / name / "page.done", places.markers / "index.done"]
            for marker in gone:
                marker.unlink(missing_ok=True)


def _json(order: Schema) -> str:
    return order.model_dump_json()
