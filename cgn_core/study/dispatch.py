"""Where a job runs that Snakemake has started beside itself.

A cheap one runs whole on a warm Dask worker. If no worker comes, or it kills its workers, it gets a
Slurm job of its own. Nothing but the index is computed on a login node.
"""

import json
import math
import os
import socketserver
import tempfile
import threading
import time
import traceback
import uuid
from collections import Counter
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cgn_core.errors import RunError
from cgn_core.study.jobs import DISPATCHER, dispatcher_entry
from cgn_core.study.own_jobs import OwnJobs
from cgn_core.study.work import JOBS, order_in, perform_on_worker

if TYPE_CHECKING:
    from distributed import Client

_LOOK_SECONDS, _TRANSFER_SECONDS = 1.0, 60


class Dispatcher:
    def __init__(
        self,
        client: "Client | None",
        cheap: Collection[str],
        own_jobs: OwnJobs | None,
        patience: float,
        threads: int,
    ) -> None:
        """Without `own_jobs`, there is no Slurm, and a job may run here on so many `threads`."""
        self._client, self._cheap, self._own_jobs = client, cheap, own_jobs
        self._patience, self._threads = patience, threads
        self._attempts: Counter[tuple[str, str]] = Counter()  # as Slurm jobs
        self._too_much_for_a_worker: set[tuple[str, str]] = set()
        self._had_workers = self._looked = -math.inf

    def place(self, name: str, text: str) -> dict[str, Any]:
        """The job's exit `status`, or else how the one who asks should do it."""
        job = JOBS[name]
        order = order_in(name, text)
        is_cheap = not job.uses_model or order.problem in self._cheap
        here = {"threads": self._threads, **({"alone": True} if is_cheap else {})}
        if name == "index" and not self._has_workers():  # it is not worth a wait
            return here
        try:
            is_for_worker = is_cheap and (name, text) not in self._too_much_for_a_worker
            status = self._on_worker(name, text, job.log(order)) if is_for_worker else None
            if status is None and self._own_jobs:
                with self._own_jobs.free:
                    status = self._in_own_job(name, text, job.log(order), is_cheap)
        except Exception as error:  # it must reach the job's log, and not only this thread
            words = f"error: {error}" if isinstance(error, RunError) else traceback.format_exc()
            _append(job.log(order), words)
            status = 1
        return here if status is None else {"status": status}

    def _in_own_job(self, name: str, text: str, job_log: Path, is_cheap: bool) -> int:
        assert self._own_jobs is not None
        self._attempts[name, text] += 1
        arguments = [name, text, *["--alone"] * is_cheap]
        return self._own_jobs.run(arguments, job_log, self._attempts[name, text])

    def _on_worker(self, name: str, text: str, job_log: Path) -> int | None:
        """None if the workers are of no use to it."""
        from distributed import KilledWorker

        if self._client is None or self._client.status != "running":
            return None
        key, began = f"{name}-{uuid.uuid4().hex}", time.monotonic()
        future = self._client.submit(perform_on_worker, name, text, key=key)
        # Not by `result`'s own timeout, which may strike in the middle of a transfer.
        ended = threading.Event()
        future.add_done_callback(lambda _: ended.set())
        while True:
            try:
                if ended.wait(_LOOK_SECONDS):
                    status = int(future.result(_TRANSFER_SECONDS))
                    future.release()  # or Dask runs the job again when its worker leaves
                    return status
            except KilledWorker:
                self._too_much_for_a_worker.add((name, text))
                _append(job_log, "Dask workers keep dying on this job, so it runs by itself.")
                return None
            except CancelledError:
                return None
            except TimeoutError:  # its worker was lost with the result
                pass
            if self._client.status != "running":
                return None
            # The others stay queued, in case workers come after all.
            own_jobs = self._own_jobs
            if own_jobs and self._has_waited_enough(began) and own_jobs.free.acquire(False):
                try:
                    future.cancel()
                    _append(
                        job_log, "No Dask worker has come, so this gets a Slurm job of its own."
                    )
                    return self._in_own_job(name, text, job_log, True)
                finally:
                    own_jobs.free.release()

    def _has_workers(self) -> bool:
        """As last seen. Many jobs ask, and the scheduler is asked for all of them."""
        now, is_connected = time.monotonic(), self._client and self._client.status == "running"
        if self._client and is_connected and now - self._looked > _LOOK_SECONDS:
            self._looked = now
            with suppress(OSError, CancelledError):
                self._had_workers = now if self._client.nthreads() else self._had_workers
        return time.monotonic() - self._had_workers < 2 * _LOOK_SECONDS

    def _has_waited_enough(self, began: float) -> bool:
        is_alone = not self._has_workers()
        return is_alone and time.monotonic() - max(began, self._had_workers) > self._patience


def _append(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        print(text, file=file)


@contextmanager
def listening(dispatcher: Dispatcher) -> Iterator[None]:
    """On a socket in a directory that only the user can enter. Jobs inherit its name."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self) -> None:
            answer = dispatcher.place(*json.loads(self.rfile.readline()))
            with suppress(OSError):  # the job was interrupted
                self.wfile.write(f"{json.dumps(answer)}\n".encode())

    class Server(socketserver.ThreadingUnixStreamServer):
        daemon_threads, request_queue_size = True, 1024

    # A socket's path must be short, which TMPDIR's need not be.
    parent = None if len(tempfile.gettempdir()) < 60 else "/tmp"
    with (
        tempfile.TemporaryDirectory(prefix="cgn-", dir=parent) as directory,
        Server(path := f"{directory}/dispatcher", Handler) as server,
    ):
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        os.environ[DISPATCHER] = dispatcher_entry(path)
        try:
            yield
        finally:
            del os.environ[DISPATCHER]
            server.shutdown()
