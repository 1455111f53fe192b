"""The work of a study's jobs, wherever they run."""

import logging
import math
import shutil
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cgn_core import cores
from cgn_core.console import exit_status
from cgn_core.errors import InputError, RunError
from cgn_core.execution.fitting import prepare_fit, with_defaults
from cgn_core.execution.loop import Fit
from cgn_core.execution.progress import describe, progress
from cgn_core.execution.site_setup import set_up
from cgn_core.files.digests import sources_in
from cgn_core.files.documents import Document, Schema
from cgn_core.storage.archives import pack, unpack
from cgn_core.storage.completeness import is_whole
from cgn_core.storage.locks import locked
from cgn_core.storage.metadata import NotAStoreError, attributes_of
from cgn_core.storage.reading import open_store, save_dataset
from cgn_core.storage.writer import DifferentRunError
from cgn_core.study import simulations
from cgn_core.study.belongings import analysis_of, load, loaded, note, set_aside, withdraw
from cgn_core.study.connection import access, alone, notice
from cgn_core.study.orders import (
    DesignOrder,
    FitOrder,
    IndexOrder,
    Places,
    ProblemOrder,
    ReplicateOrder,
)
from cgn_core.study.receipts import marker_of, write_receipt

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("cgn_core.study")


def fit(order: FitOrder) -> None:
    places = order.places
    failures = {seed: places.failure(order.problem, order.label, seed) for seed in order.seeds}
    for path in failures.values():  # said in advance, since a killed job can say nothing
        note(path, f"its job ended early; see {places.logs / order.problem / order.label}.")
    errors = []
    with access(places) as evaluator_for:
        for seed, failure in failures.items():
            try:
                store = places.store(order.problem, order.label, seed)
                with loaded(order, store) as problem:
                    solver, settings = with_defaults(problem, order.solver, order.settings, store)
                    run = prepare_fit(problem, solver, seed, settings, Document(order.label))
                    run.evaluator = evaluator_for(problem)
                    _run_or_replace(run, store, places)
                if order.compact:
                    pack(store)
                failure.unlink()
            except (InputError, RunError) as error:
                errors.append(error)
                note(failure, str(error))
    if errors:
        raise errors[0]


def _run_or_replace(run: Fit, store: Path, places: Places) -> None:
    try:
        unpack(store)
    except ValueError as error:
        log.warning("%s is damaged (%s). It is kept as %s.", store, error, set_aside(store, places))
    with progress(str(store), run.iterations) as run.observer:
        try:
            trajectory = run.run(store)
        except (DifferentRunError, NotAStoreError) as error:
            if not store.is_dir():
                raise
            why = getattr(error, "difference", f"{store}: too little is left of this store")
            log.warning("%s. It is kept as %s.", why, set_aside(store, places))
            trajectory = run.run(store)
    log.info("%s: done after %d iterations, %s", store, len(trajectory) - 1, describe(trajectory))


def _runs(order: ProblemOrder) -> tuple[list["xr.Dataset"], list[str], dict[str, str]]:
    """The finished runs, their labels, and why the others are not."""
    runs, labels, failed = [], [], {}
    for label in order.labels:
        for seed in order.seeds:
            store, failure = (
                find(order.problem, label, seed)
                for find in (order.places.store, order.places.failure)
            )
            found = attributes_of(store)
            if failure.exists() or not found or order.sources not in ({}, sources_in(found)):
                failed[f"{label} seed {seed}"] = (
                    failure.read_text("utf-8") if failure.exists() else "its job did not start."
                )
            else:
                runs.append(open_store(store))
                labels.append(label)
    return runs, labels, failed


def analyse(order: ProblemOrder) -> None:
    from cgn_core.analysis.cache import cached_analysis
    from cgn_core.analysis.thresholds import ExactFitError
    from cgn_core.report.tables import of_analysis

    places = order.places
    store, reason = places.analysis(order.problem), places.no_analysis(order.problem)
    tables, checkpoint = places.tables(order.problem), places.checkpoint(order.problem)

    def withdraw_analysis() -> None:
        withdraw(store, places)
        shutil.rmtree(tables, ignore_errors=True)

    runs, labels, _ = _runs(order)
    if order.analysis is None or not runs:
        withdraw_analysis()
        cause = "no run finished." if order.labels else "a planned design has no values."
        note(reason, "the study asks for none." if runs else cause)
        return
    note(reason, f"the analysis failed; see {_analysis_log(order)}.")
    # One of the same model and data stays until the new one is there to take its place.
    if not is_whole(store) or attributes_of(store)["fingerprint"] != load(order).fingerprint:
        withdraw_analysis()
    try:
        with loaded(order, checkpoint) as problem, access(places) as evaluator_for:
            evaluator = evaluator_for(problem)
            result = cached_analysis(evaluator, runs, labels, order.analysis, [store], checkpoint)
    except ExactFitError as error:
        withdraw_analysis()
        note(reason, str(error))
        return
    save_dataset(result, store, order.compact)
    shutil.rmtree(tables, ignore_errors=True)
    for table in [] if order.compact else of_analysis(result):
        table.write_csv(tables)
    reason.unlink()
    log.info("%s: %s", order.problem, result.attrs["summary"])


def page(order: ProblemOrder) -> None:
    from cgn_core.report.content import Subject
    from cgn_core.report.pages import write_page

    runs, labels, failed = _runs(order)
    subject = Subject(order.problem, runs, labels, order.colours, failed=failed)
    if isinstance(analysis := analysis_of(order), str):
        subject.no_analysis = analysis
    else:
        subject.analysis = analysis
    simulations.add_to_page(subject, order)
    shutil.rmtree(order.places.reports / order.problem, ignore_errors=True)
    write_page(subject, order.places.reports, order.study, order.compact)


def index(order: IndexOrder) -> None:
    from cgn_core.report.pages import write_index

    shutil.rmtree(order.places.reports / "index", ignore_errors=True)
    write_index(order.problems, order.places.reports, order.study, order.families, order.sources)


def _fit_log(order: FitOrder) -> Path:
    return order.places.logs / order.problem / order.label / f"seed-{order.seeds[0]}.log"


def _analysis_log(order: ProblemOrder) -> Path:
    return order.places.logs / order.problem / "analysis.log"


class Job(NamedTuple):
    work: Callable[[Any], None]
    order_type: type[Schema]
    log: Callable[[Any], Path]  # as in its rule
    uses_model: bool = True


JOBS = {
    "fit": Job(fit, FitOrder, _fit_log),
    "analyse": Job(analyse, ProblemOrder, _analysis_log),
    "design": Job(simulations.design, DesignOrder, simulations.design_log),
    "replicate": Job(simulations.replicate, ReplicateOrder, simulations.batch_log),
    "gather": Job(simulations.gather, ReplicateOrder, simulations.gather_log),
    "page": Job(page, ProblemOrder, lambda order: _analysis_log(order).with_stem("page"), False),
    "index": Job(index, IndexOrder, lambda order: order.places.logs / "index.log", False),
}


def order_in(name: str, argument: str) -> Any:
    """Read a job's order: JSON, or `@` and the file that holds a long one."""
    text = Path(argument[1:]).read_text("utf-8") if argument.startswith("@") else argument
    return JOBS[name].order_type.model_validate_json(text)


def _take_turn(name: str, order: Schema) -> None:
    """The same job may still be running, for a study that was killed or on a retiring worker."""
    job = JOBS[name]
    lease = job.log(order).with_suffix(".lease")
    lease.parent.mkdir(parents=True, exist_ok=True)
    with locked(lease, "", patience=math.inf) as lock:
        marker_of(name, order).unlink(missing_ok=True)
        job.work(order)
        lock.confirm()  # a job that was frozen may have been replaced
        write_receipt(name, order)


def perform(name: str, text: str, threads: int | None, is_alone: bool) -> int:
    """In a process of its own. Gives the exit status."""
    job = JOBS[name]

    def work() -> None:
        order = order_in(name, text)
        with ExitStack() as stack:
            stack.enter_context(cores.using(threads or cores.threads()))
            if job.uses_model:
                stack.enter_context(set_up(notice(order.places).settings.worker_setup))
            if is_alone:
                stack.enter_context(alone())
            _take_turn(name, order)

    return exit_status(work)


def perform_on_worker(name: str, text: str) -> int:
    """A worker has one thread, so all that it says meanwhile belongs in this job's log."""
    job, logger = JOBS[name], logging.getLogger("cgn_core")
    order = order_in(name, text)
    job.log(order).parent.mkdir(parents=True, exist_ok=True)
    with job.log(order).open("a", buffering=1, encoding="utf-8") as file, redirect_stderr(file):
        logger.handlers[:] = [logging.StreamHandler(file)]
        try:
            with cores.using(1), alone():
                return exit_status(lambda: _take_turn(name, order))
        finally:
            logger.handlers.clear()
