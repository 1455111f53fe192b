"""How a study's jobs reach its Dask cluster."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from cgn_core.errors import RunError
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.execution.clusters import ADDRESS, connected, keys_in, own_cluster, running_cluster
from cgn_core.execution.evaluators import Evaluator
from cgn_core.execution.placement import make_evaluator
from cgn_core.files.documents import Schema
from cgn_core.problems.problem import Problem
from cgn_core.study.orders import Places

if TYPE_CHECKING:
    from distributed import Client

_NOTICE = "cluster.json"


class _Notice(Schema):
    settings: ClusterSettings
    local_workers: int  # 0: workers are Slurm jobs


@contextmanager
def serving(places: Places, settings: ClusterSettings, local_workers: int) -> Iterator[None]:
    """For as long as the study runs. A notice tells jobs what to do, so no order changes."""
    shutil.rmtree(places.private, ignore_errors=True)
    places.private.mkdir(mode=0o700, parents=True)
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, places.private, ignore_errors=True)
        (places.private / _NOTICE).write_text(
            _Notice(settings=settings, local_workers=local_workers).model_dump_json()
        )
        if settings.mode == "shared":
            stack.enter_context(
                running_cluster(places.private.absolute(), settings, local_workers, places.logs)
            )
        yield


class Access:
    """A job's way to its evaluations."""

    def __init__(self, client: "Client | None", patience: float) -> None:
        self._client, self._patience = client, patience

    def evaluator(self, problem: Problem) -> Evaluator:
        return make_evaluator(problem, self._client)


@contextmanager
def access(places: Places) -> Iterator[Access]:
    try:
        notice = _Notice.model_validate_json((places.private / _NOTICE).read_text())
        settings = notice.settings
        address = (
            (places.private / ADDRESS).read_text()
            if settings.mode == "shared"
            else settings.address
        )
    except FileNotFoundError:
        raise RunError(
            "The study's Dask cluster is gone, as its Snakemake has ended. Run it again."
        ) from None
    with ExitStack() as stack:
        client = None
        if settings.mode == "per_job":
            client = stack.enter_context(
                own_cluster(settings, notice.local_workers, places.private, places.logs)
            )
        elif address:
            client = stack.enter_context(
                connected(
                    address,
                    settings.tls
                    or (keys_in(places.private) if settings.mode == "shared" else None),
                )
            )
        yield Access(client, settings.patience_seconds)
