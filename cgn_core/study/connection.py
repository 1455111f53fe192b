"""How a study's jobs reach its Dask cluster."""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from cgn_core.errors import RunError
from cgn_core.execution.clusters import (
    ADDRESS,
    KeeperOrder,
    connected,
    keys_in,
    own_cluster,
    running_cluster,
)
from cgn_core.execution.evaluators import Evaluator
from cgn_core.problems.problem import Problem
from cgn_core.storage.locks import Lock
from cgn_core.study.orders import Places

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)
_NOTICE = "cluster.json"
_CONNECT_SECONDS = (5, 30)  # the least and the most; between them, the study's patience
_GONE = "The study's Dask cluster is gone, as its Snakemake has ended. Run it again."
_alone: ContextVar[bool] = ContextVar("alone", default=False)


@contextmanager
def serving(places: Places, order: KeeperOrder, lock: Lock) -> Iterator[str | None]:
    """For as long as the study runs. A notice tells jobs what to do, so no order changes.

    Gives the shared cluster's address. Only the holder of the study's `lock` touches its keys.
    """

    def clear() -> None:
        if lock.is_held:
            shutil.rmtree(places.private, ignore_errors=True)

    clear()
    places.private.mkdir(mode=0o700, parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.callback(clear)
        (places.private / _NOTICE).write_text(order.as_json())
        address = None
        if order.settings.mode == "shared":
            cluster = running_cluster(places.private.absolute(), order, places.logs)
            address = stack.enter_context(cluster)
        yield address


def notice(places: Places) -> KeeperOrder:
    try:
        return KeeperOrder.model_validate_json((places.private / _NOTICE).read_text())
    except FileNotFoundError:
        raise RunError(_GONE) from None


@contextmanager
def alone() -> Iterator[None]:
    """For a job that is not worth scattering, or is on a worker already."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


@contextmanager
def access(places: Places) -> Iterator[Callable[[Problem], Evaluator]]:
    """Gives what makes a job's evaluators."""
    order = None if _alone.get() else notice(places)
    if order is None or order.settings.mode == "none":
        yield Evaluator
        return
    from cgn_core.execution.scattering import DaskEvaluator
    from cgn_core.execution.sending import Sender

    settings = order.settings

    def study_runs() -> bool:
        with suppress(RunError):
            is_served = settings.mode != "shared" or (places.private / ADDRESS).exists()
            return is_served and notice(places).token == order.token
        return False

    with ExitStack() as stack:
        try:
            client = _connect(places, order, stack)
        except RunError as error:
            if not study_runs():
                raise RunError(_GONE) from None
            log.warning("%s. This job goes on by itself.", str(error).rstrip("."))
            yield Evaluator
            return

        def evaluator(problem: Problem) -> Evaluator:
            sender = Sender(problem, client, settings.patience_seconds, study_runs)
            return DaskEvaluator(problem, sender, settings.scatter == "always")

        yield evaluator


def _connect(places: Places, order: KeeperOrder, stack: ExitStack) -> "Client":
    settings = order.settings
    if settings.mode == "per_job":
        return stack.enter_context(
            own_cluster(settings, order.local_workers, places.private, places.logs, on_demand=True)
        )
    address, keys = settings.address, settings.tls
    if address is None:
        try:
            address, keys = (places.private / ADDRESS).read_text(), keys_in(places.private)
        except FileNotFoundError:
            raise RunError(_GONE) from None
    least, most = _CONNECT_SECONDS
    seconds = min(max(settings.patience_seconds, least), most)
    return stack.enter_context(connected(address, keys, seconds))
