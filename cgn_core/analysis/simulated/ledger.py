"""Outcomes kept as they come, a line each, so that a kill loses only the one under way."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cgn_core.cores import ONE_BLAS_THREAD, using

if TYPE_CHECKING:
    from distributed import Client

    from cgn_core.analysis.simulated.verdicts import Outcome

Shared = TypeVar("Shared")
Question = TypeVar("Question")


class Ledger:
    """The files of a folder are read together, and each has one writer. No folder, no files."""

    def __init__(self, folder: Path | None, part: int = 0) -> None:
        self._file = folder / f"part-{part}.jsonl" if folder else None
        self.outcomes: dict[str, Outcome] = {}
        for file in sorted(folder.glob("part-*.jsonl")) if folder else ():
            for line in file.read_text("utf-8", "replace").splitlines():
                with contextlib.suppress(ValueError, TypeError):  # a line that a kill cut short
                    key, outcome = json.loads(line)
                    self.outcomes[key] = outcome

    def complete(
        self,
        work: Callable[[Shared, Question], Outcome],
        shared: Shared,
        questions: Mapping[str, Question],
        client: Client | None = None,
    ) -> None:
        """Answer those that it has no outcome for."""
        wanted = {key: each for key, each in questions.items() if key not in self.outcomes}
        for key, outcome in _answers(work, shared, wanted, client):
            self.outcomes[key] = outcome
            if self._file:
                self._file.parent.mkdir(parents=True, exist_ok=True)
                with self._file.open("a", encoding="utf-8") as file:
                    file.write("\n" + json.dumps([key, outcome]))


def _answers(
    work: Callable[[Any, Any], Outcome],
    shared: Any,
    questions: Mapping[str, Any],
    client: Client | None,
) -> Iterator[tuple[str, Outcome]]:
    if client is None or not questions:
        with _as_an_analysis():
            for key, question in questions.items():
                yield key, work(shared, question)
        return
    from distributed import as_completed

    sent = client.submit(_Parcel(shared).open, pure=False)
    keys = {
        client.submit(_on_a_worker, work, sent, question, pure=False): key
        for key, question in questions.items()
    }
    for future, outcome in as_completed(keys, with_results=True):
        yield keys[future], outcome


class _Parcel:
    """Keeps Dask from looking into its content. As a task's result, that outlives a worker."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def open(self) -> Any:
        return self._content


def _on_a_worker(work: Callable[[Any, Any], Outcome], shared: Any, question: Any) -> Outcome:
    with _as_an_analysis(), using(1):
        return work(shared, question)


@contextlib.contextmanager
def _as_an_analysis() -> Iterator[None]:
    with ONE_BLAS_THREAD, np.errstate(all="ignore"):
        yield
