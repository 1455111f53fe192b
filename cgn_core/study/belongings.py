"""What several of a study's jobs take up or leave behind: its problems, stores and notes."""

import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING

from cgn_core.problems.problem import Problem
from cgn_core.storage.reading import open_store
from cgn_core.study.orders import Order, Places

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("cgn_core.study")
_PROBLEMS_KEPT = 8
_loaded: dict[str, Problem] = {}  # by a worker, for its next jobs


def note(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")


def load(order: Order) -> Problem:
    key = order.model_dump_json(include=set(Order.model_fields))
    _loaded[key] = _loaded.pop(key) if key in _loaded else order.load()
    if len(_loaded) > _PROBLEMS_KEPT:
        del _loaded[next(iter(_loaded))]
    return _loaded[key]


def set_aside(path: Path, places: Places) -> Path:
    aside = places.results / ".replaced" / time.strftime("%Y%m%dT%H%M%S")
    aside /= path.relative_to(places.results)
    aside.parent.mkdir(parents=True, exist_ok=True)
    return path.rename(aside)


def withdraw(store: Path, places: Places) -> None:
    if store.exists():
        log.info("The former %s is kept as %s.", store.name, set_aside(store, places))


def analysis_of(order: Order) -> "xr.Dataset | str":
    """Or why there is none."""
    store, reason = order.places.analysis(order.problem), order.places.no_analysis(order.problem)
    if reason.exists():
        return reason.read_text("utf-8")
    return open_store(store).load() if store.exists() else "the analysis did not start."
