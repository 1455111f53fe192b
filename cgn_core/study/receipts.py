"""What a finished job writes into its marker: digests of its order and of its products.

Snakemake's own record is not enough. It notes a file as it is when a job ends, it passes over a
newer marker whose content is the same, and it never sees the stores.
"""

import json
from pathlib import Path
from typing import Any

from cgn_core import __version__
from cgn_core.files.digests import file_digest
from cgn_core.problems.fingerprints import fingerprint
from cgn_core.storage.completeness import whole_metadata
from cgn_core.storage.reading import DESIGN, REPLICATES


def marker_of(job: str, order: Any) -> Path:
    """Return the output of the job's rule."""
    if job == "index":
        return order.places.markers / "index.done"
    if job == "fit":
        name = f"{order.label}/seed-{order.seeds[0]}"
    elif job == "replicate":
        name = f"{REPLICATES}-{order.batch}"
    else:
        name = {"analyse": "analysis", "gather": REPLICATES}.get(job, job)
    return order.places.markers / order.problem / f"{name}.done"


def write_receipt(job: str, order: Any) -> None:
    marker = marker_of(job, order)
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.write_text(f"{_order_digest(order)} {fingerprint(_signatures(job, order))}\n")


def is_up_to_date(job: str, order: Any) -> bool:
    """Whether the job was finished for this very order, and its products are as it left them."""
    digests = _read(marker_of(job, order))
    if digests[:1] != [_order_digest(order)]:
        return False
    signatures = _signatures(job, order)
    return _UNFINISHED not in signatures and digests[1:] == [fingerprint(signatures)]


def is_of_another_order(job: str, order: Any) -> bool:
    return _read(marker_of(job, order))[:1] not in ([], [_order_digest(order)])


_UNFINISHED = "unfinished"  # an analysis that its budget cut short goes on at the next call


def _read(marker: Path) -> list[str]:
    try:
        return marker.read_text("ascii", "replace").split()
    except FileNotFoundError:
        return []


def _order_digest(order: Any) -> str:
    """A later release may correct a verdict, so the version counts."""
    return fingerprint(order.model_dump_json(), __version__)


def _signatures(job: str, order: Any) -> list[Any]:
    return [_signature(path) for path in _products(job, order)]


def _products(job: str, order: Any) -> list[Path]:
    """Return all that the job may write, its notes of failure too."""
    places = order.places
    if job == "index":
        return [places.page("index"), places.reports / "index"]
    name = order.problem
    if job == "fit":
        finds = (places.store, places.failure)
        return [find(name, order.label, seed) for seed in order.seeds for find in finds]
    if job == "analyse":
        return [places.analysis(name), places.tables(name), places.no_analysis(name)]
    if job == "page":
        return [places.page(name), places.reports / name]
    if job == "replicate":  # gathering vouches for its outcomes
        return []
    kind = DESIGN if job == "design" else REPLICATES
    return [places.extra(name, kind), places.no_extra(name, kind)]


def _signature(path: Path) -> Any:
    if path.suffix == ".zarr":
        metadata = whole_metadata(path)
        is_unfinished = metadata and metadata[".zattrs"].get("unfinished")
        return _UNFINISHED if is_unfinished else json.dumps(metadata)
    if path.is_dir():  # a file browser or a spreadsheet may leave files of its own there
        files = sorted(path.glob("[!.~]*.csv")) + sorted(path.glob("*.json"))
        return [(file.name, file_digest(file)) for file in files]
    return file_digest(path)
