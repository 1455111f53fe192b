"""`cgn init`."""

import shutil
from argparse import Namespace
from pathlib import Path

import cgn_core
from cgn_core.errors import InputError

_PARTS = ("Snakefile", "workflow", "profiles", "config")


def template() -> Path:
    """Inside an installed package, or around a clone's."""
    package = Path(cgn_core.__file__).parent
    return package / "template" if (package / "template").is_dir() else package.parent


def run(arguments: Namespace) -> None:
    directory: Path = arguments.directory
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory}: this is a file. Name a directory.")
    if taken := [name for name in (*_PARTS, "slurm") if (directory / name).exists()]:
        raise InputError(
            f"{directory / taken[0]}: this exists already, and nothing is overwritten. Name a "
            "new directory."
        )
    directory.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(template() / _PARTS[0], directory / _PARTS[0])
    for name in _PARTS[1:]:
        shutil.copytree(
            template() / name, directory / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    # `--profile slurm` looks here, not under profiles/.
    (directory / "slurm").symlink_to("profiles/slurm")
    print(
        f"Made {directory}. Describe your study in config/config.yaml, or run the demo as it is:\n"
    )
    print(f"  cd {directory}\n  snakemake --profile profiles/local")
