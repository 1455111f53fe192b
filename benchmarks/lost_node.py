"""The demo on a Slurm of three nodes, one of which is cut off part-way, against one node.

`python -m benchmarks.lost_node [FOLDER]` needs root, Slurm and iproute2. It exits with 1 if any
number differs, or a job is left in the queue. Both studies stay in FOLDER, if one is given.
"""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from tests.support.places import BIN, command, eventually
from tests.support.slurm import Slurm, local_slurm
from tests.support.studies import in_background

_NODES, _LOST = ("node1", "node10"), "node1"
_CORES_PER_NODE = 2
# Longer than Dask takes to miss a worker, as on a real site.
_NODE_TIMEOUT_SECONDS = 120
_LONGEST_SECONDS = 3600


def _is_part_way(study: Path, slurm: Slurm) -> bool:
    """Whether a fit has finished, every node has a worker, and the doomed one is in a fit."""
    leases = []
    for path in study.glob("results/**/iteration/.lease"):
        try:
            leases.append(path.read_text())
        except FileNotFoundError:
            continue
    hosts = {line.partition("?")[0] for text in leases for line in text.splitlines()}
    return (
        f"host={_LOST}" in hosts
        and any("done after" in log.read_text() for log in study.glob("logs/*/*/*/*.log"))
        and set(slurm.jobs("RUNNING", workers=True, fields="%N")) == set(_NODES)
    )


def _run_demo(study: Path, nodes: Sequence[str]) -> None:
    command(BIN / "cgn", "init", study).check_returncode()
    with (
        local_slurm(nodes, _NODE_TIMEOUT_SECONDS, _CORES_PER_NODE) as slurm,
        in_background(study, "slurm", slurm.env, prefix=slurm.login) as process,
    ):
        began = time.monotonic()
        if nodes:
            while not _is_part_way(study, slurm):
                if process.poll() is not None:
                    sys.exit(f"The study ended before {_LOST} could be cut off.")
                time.sleep(0.5)
            slurm.cut_off(_LOST)
            print(f"{_LOST} is cut off after {time.monotonic() - began:.0f} s.", flush=True)
        if process.wait(_LONGEST_SECONDS):
            sys.exit((study / "output.txt").read_text())
        seconds = time.monotonic() - began
        eventually(slurm.is_empty, 2 * _NODE_TIMEOUT_SECONDS)
        jobs = dict(Counter(slurm.jobs(fields="%j %T")))
        print(f"{study.name}: {seconds:.0f} s, and an empty queue. Jobs: {jobs}", flush=True)


def _stores(study: Path) -> dict[Path, xr.Dataset]:
    return {
        path.relative_to(study): xr.open_zarr(path)
        for path in sorted(study.glob("results/demo/[!.]*/**/*.zarr"))
    }


def _compare(one: Path, three: Path) -> list[str]:
    """Name each store or variable that differs in any bit, other than the clock's readings."""
    expected, found = _stores(one), _stores(three)
    differences = [str(path) for path in expected.keys() ^ found.keys()]
    for path in expected.keys() & found.keys():
        ours, theirs = found[path].variables, expected[path].variables
        differences += [
            f"{path}: {name}"
            for name in {*ours, *theirs}
            if "seconds" not in str(name)
            and not (name in ours and name in theirs and ours[name].equals(theirs[name]))
        ]
    variables = sum(len(store.variables) for store in expected.values())
    print(f"{len(expected)} stores with {variables} variables: {len(differences)} differ.")
    return sorted(differences) if expected else ["no store was found"]


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(sys.argv[1] if sys.argv[1:] else temporary).absolute()
        _run_demo(folder / "three-nodes", _NODES)
        _run_demo(folder / "one-node", ())
        sys.exit("\n".join(_compare(folder / "one-node", folder / "three-nodes")) or 0)


if __name__ == "__main__":
    main()
