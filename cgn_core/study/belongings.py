"""What several of a study's jobs take up or leave behind: its problems, stores and notes."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from cgn_core.files.digests import changed_files
from cgn_core.files.writing import write_file
from cgn_core.problems.problem import Problem
from cgn_core.storage.archives import located
from cgn_core.storage.reading import open_store
from cgn_core.study.orders import Order, Places

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("cgn_core.study")
_PROBLEMS_KEPT = 8
_loaded: dict[str, Problem] = {}  # by a worker, for its next jobs


def note(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_file(path, text)


def load(order: Order) -> Problem:
    key = order.model_dump_json(include=set(Order.model_fields))
    _loaded[key] = _loaded.pop(key) if key in _loaded else order.load()
    if len(_loaded) > _PROBLEMS_KEPT:
        del _loaded[next(iter(_loaded))]
    return _loaded[key]


@contextmanager
def loaded(order: Order, *written: Path) -> Iterator[Problem]:
    """Load the problem for a job, and fail if that may have met an edit of its files.

    Equations are read once, but users' code may be read at any evaluation. What such a job has
    `written` is then a mixture of two models, and is set aside.
    """
    problem = load(order)
    try:
        yield problem
    finally:
        if problem.model.runs_user_code and changed_files(order.sources, Path(order.file).parent):
            for path in written:
                withdraw(path, order.places)
            order.refuse_changed_files()


def set_aside(path: Path, places: Places) -> Path:
    """Move a store or a folder into `.replaced`, and return its new path."""
    path, now = located(path), time.strftime("%Y%m%dT%H%M%S")
    folders = (places.results / ".replaced" / f"{now}{f'-{n}' * bool(n)}" for n in count())
    inside = path.relative_to(places.results)
    aside = next(folder / inside for folder in folders if not (folder / inside).exists())
    aside.parent.mkdir(parents=True, exist_ok=True)
    return path.rename(aside)


def withdraw(store: Path, places: Places) -> None:
    while located(store).exists():  # a kill may have left it in both forms
        log.info("The former %s is kept as %s.", store.name, set_aside(store, places))


def analysis_of(order: Order) -> "xr.Dataset | str":
    """Or why there is none."""
    store, reason = order.places.analysis(order.problem), order.places.no_analysis(order.problem)
    if reason.exists():
        return reason.read_text("utf-8")
    return open_store(store).load() if located(store).exists() else "the analysis did not start."
