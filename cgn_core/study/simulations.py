"""The jobs that simulate data: a design, a batch of replicates, and gathering the batches."""

import contextlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from cgn_core.analysis.findings import UNFINISHED
from cgn_core.analysis.simulated.ledger import Ledger
from cgn_core.errors import InputError
from cgn_core.storage.archives import located
from cgn_core.storage.completeness import is_whole
from cgn_core.storage.reading import DESIGN, REPLICATES, open_store, save_dataset
from cgn_core.study.belongings import analysis_of, load, loaded, note, withdraw
from cgn_core.study.orders import DesignOrder, Order, ProblemOrder, ReplicateOrder

if TYPE_CHECKING:
    import xarray as xr

    from cgn_core.analysis.simulated.replicates import Trial
    from cgn_core.report.content import Subject

log = logging.getLogger("cgn_core.study")


def design_log(order: DesignOrder) -> Path:
    return order.places.logs / order.problem / "design.log"


def batch_log(order: ReplicateOrder) -> Path:
    return order.places.logs / order.problem / f"replicates-{order.batch}.log"


def gather_log(order: ReplicateOrder) -> Path:
    return order.places.logs / order.problem / "replicates.log"


def design(order: DesignOrder) -> None:
    from cgn_core.analysis.design.stages import run_design

    reason, analysis = order.places.no_extra(order.problem, DESIGN), analysis_of(order)
    withdraw(order.places.extra(order.problem, DESIGN), order.places)
    if isinstance(analysis, str) or (analysis["verdict"] == UNFINISHED).any():
        note(reason, "it needs a finished analysis.")
        return
    note(reason, f"its job ended early; see {design_log(order)}.")
    outcomes = order.places.outcomes(order.problem, DESIGN)
    try:
        with loaded(order, outcomes) as problem:
            result = run_design(problem, analysis, order.design, outcomes)
    except InputError as error:
        note(reason, str(error))
        raise
    _keep(order, DESIGN, result)
    reason.unlink()


def replicate(order: ReplicateOrder) -> None:
    trial = _trial(order)
    indices = range(order.batch, order.replicates.count, order.batches)
    with loaded(order, order.places.outcomes(order.problem, REPLICATES) / trial.digest):
        trial.run(indices, _ledger(order, trial))
    log.info("%s: the %d replicates of this batch are done.", order.problem, len(indices))


def gather(order: ReplicateOrder) -> None:
    """After a failure too, of those that are done."""
    reason, count = order.places.no_extra(order.problem, REPLICATES), order.replicates.count
    note(reason, f"see {gather_log(order).parent}.")
    try:
        trial = _trial(order)
    except InputError as error:
        withdraw(order.places.extra(order.problem, REPLICATES), order.places)
        note(reason, str(error))
        raise
    ledger = _ledger(order, trial)
    if done := sum(str(index) in ledger.outcomes for index in range(count)):
        _keep(order, REPLICATES, trial.dataset(count, ledger))
    if done < count:
        note(reason, f"{done:,} of {count:,} are done; see {gather_log(order).parent}.")
        raise InputError(f"{order.problem}: only {done:,} of {count:,} replicates are done.")
    reason.unlink()


def add_to_page(subject: "Subject", order: ProblemOrder) -> None:
    for kind in order.extras:
        store, reason = (
            f(order.problem, kind) for f in (order.places.extra, order.places.no_extra)
        )
        if is_stored := located(store).exists():
            setattr(subject, kind, open_store(store).load())
        if reason.exists() or not is_stored:
            subject.failed[kind] = reason.read_text("utf-8") if reason.exists() else "no job ran."


def _trial(order: ReplicateOrder) -> "Trial":
    """A store of other replicates than these goes at once, so that nobody takes it for them."""
    from cgn_core.analysis.simulated.replicates import Trial, needs_analysis

    problem, analysis = load(order), None
    if needs_analysis(problem, order.replicates, order.analysis):
        if isinstance(found := analysis_of(order), str):
            raise InputError(
                f"{order.problem}: its replicates take their truth or their noise from its "
                f"analysis, and there is none: {found}"
            )
        analysis = found
    trial = Trial.of(
        problem, order.replicates, analysis, order.solver, order.settings, order.analysis
    )
    store = order.places.extra(order.problem, REPLICATES)
    with contextlib.suppress(OSError, InputError):  # another batch is moving it
        if not is_whole(store) or open_store(store).attrs["recipe"] != trial.digest:
            withdraw(store, order.places)
    return trial


def _ledger(order: ReplicateOrder, trial: "Trial") -> Ledger:
    return Ledger(order.places.outcomes(order.problem, REPLICATES) / trial.digest, order.batch)


def _keep(order: Order, kind: str, result: "xr.Dataset") -> None:
    save_dataset(result, order.places.extra(order.problem, kind), order.compact)
    log.info("%s: %s", order.problem, result.attrs["summary"])
