"""`cgn status`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from cgn_core.analysis.simulated.ledger import Ledger
from cgn_core.errors import InputError
from cgn_core.storage.reading import REPLICATES, Run, runs_at


def run(arguments: Namespace) -> None:
    path: Path = arguments.path
    runs = runs_at(path) or [run for study in sorted(path.glob("*")) for run in runs_at(study)]
    folders = [*path.glob(f"*/{REPLICATES}.outcomes"), *path.glob(f"*/*/{REPLICATES}.outcomes")]
    if not runs and not folders:
        raise InputError(
            f"{path}: no runs here. Name a store, or a directory such as results/demo."
        )
    if runs:
        _print_runs(runs)
    for folder in sorted(folders):
        # Each setting has a folder of its own, and the newest is the study's.
        for file in sorted(folder.glob("*/*.jsonl"), key=lambda file: file.stat().st_mtime)[-1:]:
            print(f"{folder.parent}: {len(Ledger(file.parent).outcomes):,} replicate(s) done")


def _print_runs(runs: Sequence[Run]) -> None:
    width = max(len(str(run.path)) for run in runs)
    print(f"{'store':<{width}}  {'status':<11}  {'iterations':>10}  {'evaluations':>11}  best")
    for each in runs:
        row = each.progress()
        print(
            f"{each.path!s:<{width}}  {row['status']:<11}  {row['iterations']:>10}  "
            f"{row['evaluations']:>11,}  {row['best']:.6g}"
        )
