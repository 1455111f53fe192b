"""Opening stores, lazily."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cgn_core.errors import InputError, suggest
from cgn_core.storage.archives import ZIP, located, members, write_store
from cgn_core.storage.completeness import (
    EVERY_CHUNK,
    checksum,
    chunks_of,
    decoded,
    lost_chunks,
    refuse_incomplete,
)
from cgn_core.storage.locks import is_locked
from cgn_core.storage.metadata import (
    METADATA,
    NotAStoreError,
    attributes_of,
    consolidated,
    read_metadata,
)
from cgn_core.storage.trajectory import FINISHED
from cgn_core.storage.writer import LOCK

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ANALYSIS = "analysis.zarr"
DESIGN, REPLICATES = "design", "replicates"  # each a store of that name, beside the analysis


def open_store(path: Path, as_dask: bool = False) -> "xr.Dataset":
    """Check a store's chunks, and open it. Values are decoded when they are used."""
    import xarray as xr

    if (metadata := read_metadata(path)) is None:
        raise InputError(f"{path}: there is no store here.")
    refuse_incomplete(path, metadata)
    source = path if path.is_dir() else _in_memory(path, metadata)
    return xr.open_zarr(source, chunks={} if as_dask else None, consolidated=True)


def _in_memory(path: Path, metadata: dict[str, Any]) -> Any:
    """Copy a packed store. Zarr's own ZIP store stays open, and a study has thousands."""
    from zarr.core.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    files = {}
    with members(path) as read:
        for key in (METADATA, ".zgroup", ".zattrs", *(key for key, _ in chunks_of(metadata))):
            with suppress(FileNotFoundError):  # the first release left out chunks of zeros
                files[key] = Buffer.from_bytes(read(key))
    return MemoryStore(dict(files), read_only=True)


def save_dataset(dataset: "xr.Dataset", path: Path, as_zip: bool = False) -> None:
    """Write a store with its checksums, whole or not at all. What was there stays until then."""
    from zarr.storage import MemoryStore

    buffers: dict[str, Any] = {}
    dataset.drop_encoding().assign_attrs({EVERY_CHUNK: 1}).to_zarr(
        MemoryStore(buffers), zarr_format=2, consolidated=True, write_empty_chunks=True
    )
    files = {key: buffer.to_bytes() for key, buffer in buffers.items()}
    entries = json.loads(files[METADATA])["metadata"]
    checksums = {key: checksum(decoded(files[key], array)) for key, array in chunks_of(entries)}
    write_store(files | {METADATA: consolidated(entries, checksums)}, path, as_zip)


@dataclass(frozen=True)
class Run:
    """One store of a study. `solver` is the label under which it ran."""

    problem: str
    solver: str
    seed: int
    path: Path

    def open(self) -> "xr.Dataset":
        return open_store(self.path)

    def progress(self) -> dict[str, Any]:
        """Return the run's status, iterations, evaluations and best objective."""
        try:
            metadata = read_metadata(self.path)
            is_damaged = bool(metadata and lost_chunks(self.path, metadata))
        except NotAStoreError:
            metadata, is_damaged = None, True
        attributes = metadata[".zattrs"] if metadata else {}
        is_running = self.path.is_dir() and is_locked(self.path / LOCK)
        status = "running" if is_running else "interrupted"
        if attributes.get("status") == FINISHED:
            status = FINISHED
        if is_damaged:
            status = "incomplete"
        return {
            "problem": self.problem,
            "solver": self.solver,
            "seed": self.seed,
            "status": status,
            "iterations": metadata["iteration/.zarray"]["shape"][0] - 1 if metadata else 0,
            "evaluations": attributes.get("evaluation_count", 0),
            "best": attributes.get("best_objective", float("nan")),
        }


def _trust_as_variables(run: "xr.Dataset") -> "xr.Dataset":
    """Stacked runs share their attributes, so one search's word would be taken for all of them."""
    if "trust" not in run.attrs:
        return run
    counts = {name: run.attrs[name] for name in ("best_found", "still_improving")}
    result = run.assign(counts | {"doubted": int("warning" in run.attrs)})
    result.attrs = {k: v for k, v in run.attrs.items() if k not in (*counts, "trust")}
    return result


@dataclass(frozen=True)
class Study:
    """The runs under a directory. Iterate over it for `Run`s."""

    runs: tuple[Run, ...]
    replicated: tuple[Path, ...] = ()  # the stores of replicates; a planned design has no runs

    def __iter__(self) -> Iterator[Run]:
        return iter(self.runs)

    def __len__(self) -> int:
        return len(self.runs)

    def __repr__(self) -> str:
        return f"<Study of {len(self)} runs: problems {self.problems}, solvers {self.solvers}>"

    @property
    def problems(self) -> list[str]:
        names = [*(run.problem for run in self), *(path.parent.name for path in self.replicated)]
        return list(dict.fromkeys(names))

    @property
    def solvers(self) -> list[str]:
        return list(dict.fromkeys(run.solver for run in self))

    @property
    def seeds(self) -> list[int]:
        return sorted({run.seed for run in self})

    def __getitem__(self, key: str | tuple[Any, ...]) -> "xr.Dataset":
        """`study[problem, solver, seed]`, or a path such as `study["problem/solver"]`."""
        parts: list[Any] = key.split("/") if isinstance(key, str) else list(key)
        if len(parts) == 3 and isinstance(parts[2], str):
            parts[2] = int(parts[2].removeprefix("seed-").removesuffix(".zarr"))
        return self.sel(*parts)

    def sel(
        self, problem: str | None = None, solver: str | None = None, seed: int | None = None
    ) -> "xr.Dataset":
        """One problem's runs, with `solver` and `seed` as dimensions where they are not given.

        Runs that are shorter or absent are padded with NaN.
        """
        import xarray as xr

        chosen = self._matching(problem=problem, solver=solver, seed=seed)
        if len(Study(chosen).problems) > 1:
            raise InputError(f"choose a problem. {suggest('', Study(chosen).problems)}")
        _refuse_mixed_data(chosen)

        def joined(parts: dict[Any, "xr.Dataset"], dimension: str) -> "xr.Dataset":
            return xr.concat(
                [part.expand_dims({dimension: [label]}) for label, part in parts.items()],
                dimension,
                data_vars="all",
                coords="minimal",
                compat="override",
                join="outer",
                combine_attrs="drop_conflicts",
            )

        def of_solver(label: str) -> "xr.Dataset":
            stores = {
                run.seed: open_store(run.path, as_dask=True)
                for run in chosen
                if run.solver == label
            }
            if solver is None or seed is None:  # an index lets clusters of different sizes align
                stores = {
                    key: _trust_as_variables(ds).assign_coords(point=range(ds.sizes["point"]))
                    for key, ds in stores.items()
                }
            return joined(stores, "seed") if seed is None else stores[seed]

        labels = Study(chosen).solvers
        return (
            joined({label: of_solver(label) for label in labels}, "solver")
            if solver is None
            else of_solver(solver)
        )

    def analysis(self, problem: str) -> "xr.Dataset":
        """What `analyse` found for a problem, over all its runs."""
        return self._of_its_runs(problem, ANALYSIS)

    def design(self, problem: str) -> "xr.Dataset":
        """What `design` found for a problem."""
        return self._of_its_runs(problem, f"{DESIGN}.zarr")

    def replicates(self, problem: str) -> "xr.Dataset":
        """What `replicates` found for a problem."""
        stores = {path.parent.name: path for path in self.replicated}
        if problem not in stores:
            raise InputError(f"{problem!r} has no replicates here. {suggest(problem, stores)}")
        result = open_store(stores[problem])
        if result.attrs["planned"] or all(run.problem != problem for run in self):
            return result
        return self._of_its_runs(problem, stores[problem].name)

    def _of_its_runs(self, problem: str, name: str) -> "xr.Dataset":
        runs = self._matching(problem=problem)
        result = open_store(path := Path(os.path.normpath(runs[0].path / "../.." / name)))
        # The store of a solver that has left the study may be of other data than the rest.
        newest = max(runs, key=lambda run: _committed(run.path).stat().st_mtime)
        metadata = read_metadata(newest.path)
        if metadata and metadata[".zattrs"]["fingerprint"] != result.attrs["fingerprint"]:
            raise InputError(
                f"{path}: it is of another model or other data than the runs. Run the study again."
            )
        return result

    def table(self) -> "pd.DataFrame":
        """A row a run: status, iterations, evaluations and best objective."""
        import pandas as pd

        return pd.DataFrame([run.progress() for run in self])

    def _matching(self, **wanted: Any) -> tuple[Run, ...]:
        runs = self.runs
        for field, value in wanted.items():
            present = [str(getattr(run, field)) for run in runs]
            runs = tuple(run for run in runs if value is None or getattr(run, field) == value)
            if not runs:
                raise InputError(
                    f"the study has no such run: {field} {value!r}. {suggest(str(value), present)}"
                )
        return runs


def _committed(store: Path) -> Path:
    """Return the file that a store's last commit wrote."""
    return store / METADATA if store.is_dir() else store


def _refuse_mixed_data(runs: tuple[Run, ...]) -> None:
    by_fingerprint = {attributes_of(run.path).get("fingerprint"): run.path for run in runs}
    if len(paths := [path for key, path in by_fingerprint.items() if key]) > 1:
        raise InputError(
            f"{paths[0]} and {paths[1]} are runs of different models or data, and cannot be "
            "stacked. Run the study again, or choose a solver and a seed."
        )


def _find_runs(directory: Path) -> list[Run]:
    """Stores at `<problem>/<solver>/seed-<n>.zarr`, those not yet committed included.

    `directory` is a study's, or else that of one of its problems or solvers.
    """
    nearer = (path for depth in ("*/", "") for path in directory.glob(f"{depth}seed-*.zarr*"))
    runs = [
        Run(*_folders_of(path), int(match[2]), path)
        for path in list(directory.glob("*/*/seed-*.zarr*")) or filter(_is_in_a_study, nearer)
        if (match := re.fullmatch(r"(seed-([0-9]+)\.zarr)(\.zip)?", path.name))
        and located(path.with_name(match[1])) == path
    ]
    return sorted(runs, key=lambda run: (run.problem, run.solver, run.seed))


def _folders_of(store: Path) -> tuple[str, str]:
    """In a study, its problem and its solver's label."""
    folder = Path(os.path.abspath(store)).parent
    return folder.parent.name, folder.name


def _is_in_a_study(store: Path) -> bool:
    is_named = store.name.startswith("seed-")
    return is_named and attributes_of(store).get("problem") == _folders_of(store)[0]


def runs_at(path: Path) -> list[Run]:
    """The run whose store this is, or those of a study that are below this directory."""
    path = located(path)
    metadata = read_metadata(path) if path.is_dir() or path.suffix == ZIP else None
    if metadata is None or "solver" not in metadata[".zattrs"]:
        return _find_runs(path)
    attributes = metadata[".zattrs"]
    label = _folders_of(path)[1] if _is_in_a_study(path) else attributes["solver"]
    return [Run(attributes["problem"], label, attributes["seed"], path)]


def replicates_at(directory: Path) -> list[Path]:
    """Those of a study, or of one of its problems."""
    for folders in (sorted(directory.glob("*/")), [Path(os.path.abspath(directory))]):
        stores = (located(folder / f"{REPLICATES}.zarr") for folder in folders)
        if found := [store for store in stores if store.exists()]:
            return found
    return []


def open_study(directory: str | os.PathLike[str]) -> Study:
    """All runs under `results/<study>`, running ones too. Values are read when they are used."""
    runs = [run for run in _find_runs(Path(directory)) if _committed(run.path).exists()]
    replicated = replicates_at(Path(directory))
    if not runs and not replicated:
        raise InputError(
            f"{directory}: no runs here. Expected <problem>/<solver>/seed-<n>.zarr below it."
        )
    return Study(tuple(runs), tuple(replicated))
