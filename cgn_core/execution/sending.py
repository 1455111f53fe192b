"""Tasks on Dask's workers, seen through when workers are lost, or none comes."""

import logging
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, Scheduler, wait

from cgn_core.errors import InputError, RunError
from cgn_core.problems.problem import Problem

log = logging.getLogger(__name__)
Work = Callable[[Problem, Any], Any]

_ATTEMPTS = 10
_LOOK_SECONDS, _REMINDER_SECONDS = 1, 30
_AHEAD_OF_WHOLE_JOBS = 1  # a priority: a run stands still while it waits for these


@lru_cache(maxsize=16)
def _unpacked(payload: bytes) -> Problem:
    problem: Problem = pickle.loads(payload)
    return replace(problem, model=problem.model.isolated())


def _hold(payload: bytes) -> bytes:
    return payload


def _do(payload: bytes, item: Any, work: Work) -> Any:
    return work(_unpacked(bytes(payload)), item)


def _working(dask_scheduler: Scheduler) -> dict[str, int]:
    """Each one's threads. A worker that is paused for want of memory takes no task."""
    return {worker.address: worker.nthreads for worker in dask_scheduler.running}


class Sender:
    """After `patience` seconds without any worker, it works here until one comes; None waits.

    If the scheduler is lost, it goes on here if `may_go_on` says so.
    """

    def __init__(
        self,
        problem: Problem,
        client: Client,
        patience: float | None = None,
        may_go_on: Callable[[], bool] = lambda: False,
    ) -> None:
        self._name, self._client = problem.name, client
        self._patience, self._may_go_on = patience, may_go_on
        try:
            self._payload = cloudpickle.dumps(
                replace(
                    problem, scenarios={}, derived={}, symbolic=None, candidates={}, laboratory=None
                )
            )
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"{problem.place}: the model cannot be sent to workers: {error}"
            ) from None
        self._problem: Future[bytes] | None = None
        self._workers: dict[str, int] = {}
        self._copies: dict[str, Future[int]] = {}  # of the problem, by worker
        self._counted_at = -math.inf
        self._alone_since: float | None = None
        self._reminded_at = -math.inf
        self.is_lost = False

    @property
    def threads(self) -> int:
        if not self.is_lost and time.monotonic() - self._counted_at > _LOOK_SECONDS:
            try:
                self._check_connection()
                self._workers = self._client.run_on_scheduler(_working)
            except (OSError, CancelledError) as error:
                self._lose(error)
            self._counted_at = time.monotonic()
        return 0 if self.is_lost else sum(self._workers.values())

    def results(self, work: Work, items: Mapping[int, Any]) -> Iterator[tuple[int, Any]]:
        """In the order in which they come."""
        missing = dict(items)
        for _ in range(_ATTEMPTS):
            try:
                if not self.is_lost:
                    yield from self._attempt(work, missing)
            except (OSError, CancelledError) as error:
                self._lose(error)
            if self.is_lost:
                for index, item in missing.items():
                    yield index, _do(self._payload, item, work)
                return
            if not missing:
                return
            self._problem, self._copies = None, {}
        raise RunError(f"{self._name}: Dask workers keep dying. Do they have enough memory?")

    def _attempt(self, work: Work, missing: dict[int, Any]) -> Iterator[tuple[int, Any]]:
        """Those that lost workers leave in `missing` are asked for again by the caller."""
        futures = self._submit(work, missing)
        while futures and not self.is_lost:
            if self._has_given_up():  # one at a time, and the rest stay queued for any who come
                index = futures.popitem()[0]
                yield index, _do(self._payload, missing.pop(index), work)
                continue
            try:
                with self._client.as_current():
                    wait(list(futures.values()), timeout=_LOOK_SECONDS)
            except (TimeoutError, CancelledError):
                self._check_connection()
            ended = {i: futures.pop(i) for i in list(futures) if futures[i].done()}
            arrived = {i: future for i, future in ended.items() if future.status == "finished"}
            for index, result in (self._client.gather(arrived) if arrived else {}).items():
                del missing[index]
                yield index, result
            for future in ended.values():
                error = future.exception() if future.status == "error" else None
                if error and not isinstance(error, KilledWorker):
                    raise error

    def _submit(self, work: Work, items: Mapping[int, Any]) -> dict[int, Future[Any]]:
        self._check_connection()
        if self._problem is None:
            # As a task rather than scattered data, so that it outlives the workers that hold it.
            self._problem = self._client.submit(
                _hold,
                self._payload,
                key=f"problem-{uuid.uuid4().hex}",
                priority=_AHEAD_OF_WHOLE_JOBS,
            )
        # Dask gives a task to a worker that has its inputs, and only later lets another steal it.
        for address in self._workers.keys() - self._copies.keys():
            self._copies[address] = self._client.submit(
                len,
                self._problem,
                key=f"problem-{uuid.uuid4().hex}",
                workers=[address],
                allow_other_workers=True,
                priority=2 * _AHEAD_OF_WHOLE_JOBS,
            )
        futures = self._client.map(
            partial(_do, work=work),
            [self._problem] * len(items),
            list(items.values()),
            key=[f"simulate-{uuid.uuid4().hex}" for _ in items],
            priority=_AHEAD_OF_WHOLE_JOBS,
        )
        return dict(zip(items, futures, strict=True))

    def _has_given_up(self) -> bool:
        now = time.monotonic()
        if self.threads or self.is_lost:
            self._alone_since = None
            return False
        self._alone_since = self._alone_since or now
        waited = now - self._alone_since
        given_up = self._patience is not None and waited >= self._patience
        is_due = now - self._reminded_at > 10 * _REMINDER_SECONDS
        if is_due and (given_up or waited > _REMINDER_SECONDS):
            self._reminded_at = now
            action = "evaluating in this job until one comes" if given_up else "still waiting"
            log.warning("No Dask worker has come in %.0f s; %s.", waited, action)
        return given_up

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError("its connection is closed")

    def _lose(self, error: BaseException) -> None:
        message = f"{self._name}: the Dask scheduler is gone ({error})."
        if not self._may_go_on():
            raise RunError(message) from None
        log.warning("%s This job goes on by itself.", message)
        self.is_lost = True
