"""`cgn init`."""

import tempfile
from argparse import Namespace
from pathlib import Path

import cgn_core
from cgn_core.errors import InputError, RunError

_PARTS = ("Snakefile", "workflow", "profiles", "config")


def template() -> Path:
    """Inside an installed package, or around a clone's."""
    package = Path(cgn_core.__file__).parent
    return package / "template" if (package / "template").is_dir() else package.parent


def _copy(source: Path, target: Path) -> None:
    """Copy contents without permissions, since an install may be read-only."""
    if not source.is_dir():
        target.write_bytes(source.read_bytes())
    elif source.name != "__pycache__":
        target.mkdir()
        for entry in source.iterdir():
            _copy(entry, target / entry.name)


def _fill(directory: Path) -> None:
    """Move the parts into place only once all are written, so that a failure blocks no retry."""
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=directory) as staging:
        for name in _PARTS:
            _copy(template() / name, Path(staging, name))
        # `--profile slurm` looks here, not under profiles/.
        Path(staging, "slurm").symlink_to("profiles/slurm")
        for name in (*_PARTS, "slurm"):
            Path(staging, name).rename(directory / name)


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
    try:
        _fill(directory)
    except OSError as error:
        raise RunError(f"{directory}: cannot be written: {error.strerror}.") from None
    print(
        f"Made {directory}. Describe your study in config/config.yaml, or run the demo as it is:\n"
    )
    print(f"  cd {directory}\n  snakemake --profile profiles/local")
