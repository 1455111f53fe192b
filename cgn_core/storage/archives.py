"""A store as a directory, or packed into one ZIP file, which takes a single inode.

`seed-0.zarr` names the store in either form. Where both exist the directory counts, so a kill
while one becomes the other loses nothing.
"""

import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from cgn_core.storage.files import replacing

ZIP = ".zip"
Read = Callable[[str], bytes]  # a member's content; FileNotFoundError if there is none
_TRANSIENT = (".lease", ".writing")


def packed(path: Path) -> Path:
    return path if path.suffix == ZIP else path.with_name(path.name + ZIP)


def located(path: Path) -> Path:
    """Return the store's ZIP file if it has only that form, and otherwise `path`."""
    return packed(path) if not path.exists() and packed(path).is_file() else path


@contextmanager
def members(path: Path) -> Iterator[Read]:
    """Open a store of either form for reading. A damaged ZIP file raises ValueError."""
    if (path := located(path)).suffix != ZIP or path.is_dir():
        yield lambda key: (path / key).read_bytes()
        return

    def read(key: str) -> bytes:
        try:
            return archive.read(key)
        except KeyError:
            raise FileNotFoundError(key) from None
        except (zipfile.BadZipFile, EOFError, RuntimeError) as error:
            raise ValueError(error) from None

    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise ValueError(error) from None
    with archive:
        yield read


def write_store(files: Mapping[str, bytes], path: Path, as_zip: bool) -> None:
    """Write a store whole or not at all. What was there, in either form, stays until then."""
    if as_zip:
        _write_zip(iter(files.items()), path)
        _remove_directory(path)
    else:
        _write_directory(iter(files.items()), path)
        packed(path).unlink(missing_ok=True)


def pack(path: Path) -> None:
    """Turn a store's directory into a ZIP file."""
    files = sorted(
        file for file in path.rglob("*") if file.is_file() and not file.name.startswith(_TRANSIENT)
    )
    _write_zip(((file.relative_to(path).as_posix(), file.read_bytes()) for file in files), path)
    _remove_directory(path)


def unpack(path: Path) -> None:
    """Turn a store's ZIP file, if it has one, into a directory. Damage raises ValueError."""
    if located(path) != path:
        with members(path) as read, zipfile.ZipFile(packed(path)) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
            _write_directory(((name, read(name)) for name in names), path)
    packed(path).unlink(missing_ok=True)


def _write_zip(files: Iterator[tuple[str, bytes]], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(packed(path), durable=True) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in files:
            archive.writestr(zipfile.ZipInfo(name), content)


def _write_directory(files: Iterator[tuple[str, bytes]], path: Path) -> None:
    partial, former = (path.with_name(f"{path.name}.{end}") for end in ("partial", "former"))
    for leftover in (partial, former):
        shutil.rmtree(leftover, ignore_errors=True)
    try:
        for name, content in files:
            if os.path.isabs(name) or ".." in Path(name).parts:
                raise ValueError(f"{name} lies outside the store")
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            (partial / name).write_bytes(content)
        if path.exists():
            path.rename(former)
        partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    shutil.rmtree(former, ignore_errors=True)


def _remove_directory(path: Path) -> None:
    """Rename it first, as half a directory would count in place of the ZIP file."""
    former = path.with_name(f"{path.name}.former")
    shutil.rmtree(former, ignore_errors=True)
    if path.exists():
        shutil.rmtree(path.rename(former), ignore_errors=True)
