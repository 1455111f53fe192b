"""`cgn status`."""

from argparse import Namespace
from pathlib import Path

from cgn_core.errors import InputError
from cgn_core.storage.reading import runs_at


def run(arguments: Namespace) -> None:
    path: Path = arguments.path
    runs = runs_at(path) or [run for study in sorted(path.glob("*")) for run in runs_at(study)]
    if not runs:
        raise InputError(
            f"{path}: no runs here. Name a store, or a directory such as results/demo."
        )
    width = max(len(str(run.path)) for run in runs)
    print(f"{'store':<{width}}  {'status':<11}  {'iterations':>10}  {'evaluations':>11}  best")
    for each in runs:
        row = each.progress()
        print(
            f"{each.path!s:<{width}}  {row['status']:<11}  {row['iterations']:>10}  "
            f"{row['evaluations']:>11,}  {row['best']:.6g}"
        )
