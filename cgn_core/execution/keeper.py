"""The process that owns a Dask cluster, and closes it when its standard input ends.

Its parent holds the other end of that pipe, so the cluster goes however the parent ends.
"""

import json
import logging
import os
import select
import shutil
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import dask
from distributed import LocalCluster, Security

from cgn_core.errors import InputError, RunError
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.execution.clusters import ADDRESS, KeeperOrder, keys_in, security
from cgn_core.execution.network import scheduler_host
from cgn_core.execution.site_setup import set_up
from cgn_core.execution.staffing import NO_DASHBOARD, Load, Staff
from cgn_core.execution.worker import configure

_LOOK_SECONDS = 0.25
_NOT_ENDED = ("waiting", "no-worker", "queued", "processing")


def make_keys(directory: Path) -> Security:
    """Whoever reaches a scheduler can run code as its owner, so each cluster has its own keys."""
    made, keys = Security.temporary(), keys_in(directory)
    for path, content in ((keys.certificate, made.tls_ca_file), (keys.key, made.tls_client_key)):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(content)
    return security(keys)


def _cluster(settings: ClusterSettings, keys: Security, is_local: bool) -> LocalCluster:
    """Its scheduler, with no worker yet."""
    interface = settings.scheduler_interface or settings.interface
    return LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        host="127.0.0.1" if is_local else scheduler_host(interface),
        protocol="tls://",
        security=keys,
        dashboard_address=NO_DASHBOARD,
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
    )


class _Watch:
    def __init__(self, cluster: LocalCluster) -> None:
        self._cluster, self._tasks_ever = cluster, 0

    def load(self) -> Load:
        return self._cluster.sync(self._look)

    async def _look(self) -> Load:
        scheduler: Any = self._cluster.scheduler
        tasks = sum(task.state in _NOT_ENDED for task in scheduler.tasks.values())
        # Quick ones come and go between two looks.
        had_some, self._tasks_ever = scheduler.n_tasks > self._tasks_ever, scheduler.n_tasks
        workers = {str(own.name): len(own.processing) for own in scheduler.workers.values()}
        kinds = [kind for name, kind in scheduler.task_prefixes.items() if name != "problem"]
        results = sum(kind.state_counts["memory"] for kind in kinds)
        return Load(max(tasks, had_some), workers, results)


def _parent_is_done(timeout: float | None) -> bool:
    return bool(select.select([sys.stdin], [], [], timeout)[0])


def _keep(directory: Path, logs: Path, order: KeeperOrder, tell: Callable[..., None]) -> None:
    keys, settings = make_keys(directory), order.settings
    with _cluster(settings, keys, bool(order.local_workers)) as cluster, ExitStack() as stack:
        address, watch, staff = cluster.scheduler_address, _Watch(cluster), None
        if not order.local_workers:
            staff = Staff(settings, address, keys_in(directory), logs, lambda text: tell(news=text))
            stack.callback(staff.close)
            staff.check()
        elif not order.on_demand:
            cluster.scale(order.local_workers)
            cluster.wait_for_workers(order.local_workers)
        (directory / ADDRESS).write_text(address)
        tell(ready=True)
        while not _parent_is_done(_LOOK_SECONDS):
            if staff:
                staff.attend(watch.load(), time.monotonic())
            elif not cluster.worker_spec and watch.load().tasks:
                cluster.scale(order.local_workers)
        # So a job that misses the scheduler knows that the study has ended, and not only this.
        (directory / ADDRESS).unlink(missing_ok=True)


def main() -> None:
    directory, logs = Path(sys.argv[1]), Path(sys.argv[2])
    order = KeeperOrder.model_validate_json(sys.argv[3])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    logging.basicConfig(level=logging.WARNING)
    configure()
    dask.config.set({"temporary-directory": str(directory)})
    # The answers have the pipe to themselves: workers and models print to the log.
    answers = os.dup(1)
    os.dup2(2, 1)

    def tell(**message: object) -> None:
        print(message, file=sys.stderr, flush=True)
        with suppress(BrokenPipeError):
            os.write(answers, f"{json.dumps(message)}\n".encode())

    try:
        with set_up(order.settings.worker_setup if order.local_workers else []):
            _keep(directory, logs, order, tell)
    except (InputError, RunError, OSError, ValueError) as error:
        tell(error=str(error))
    finally:
        for name in (keys_in(directory).key, keys_in(directory).certificate):
            (directory / name).unlink(missing_ok=True)
        shutil.rmtree(directory / "dask-scratch-space", ignore_errors=True)


if __name__ == "__main__":
    main()
