"""Compiled code is reused where it can be, and no state of its cache stops a run."""

import importlib.util
import tempfile

import numba
import pytest

from cgn_core import code_cache
from tests.support.disks import full_disk

MODULE = """
from pathlib import Path
from cgn_core.compiling import cached

@cached(Path(__file__).with_name("other.txt"))
def shifted(x):
    return x + 1
"""


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Calls a function as a new process would, and says whether it had to be compiled."""
    for name in ("package", "home", "temporary"):
        (tmp_path / name).mkdir()
    (tmp_path / "package/module.py").write_text(MODULE)
    (tmp_path / "package/other.txt").write_text("")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    numba.config.reload_config()
    monkeypatch.setattr(code_cache, "user_cache_dir", lambda *_, **__: tmp_path / "home/cache")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    code_cache._warn_once.cache_clear()

    def call(x=1):
        spec = importlib.util.spec_from_file_location("module", tmp_path / "package/module.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        assert module.shifted(x) == x + 1
        return bool(module.shifted.stats.cache_misses)

    yield call
    monkeypatch.undo()
    numba.config.reload_config()


def block(tmp_path, *folders):
    """Permissions do not bind root, but a file in a folder's place does."""
    for folder in folders:
        (tmp_path / folder).write_text("")


def test_each_signature_is_compiled_once_until_a_source_changes(compiles, tmp_path):
    assert [compiles(), compiles(0.5), compiles(), compiles(0.5)] == [True, True, False, False]
    for name in ("module.py", "other.txt"):
        with (tmp_path / "package" / name).open("a") as file:
            file.write("\n")
        assert [compiles(), compiles()] == [True, False]
    assert len(list(tmp_path.rglob("*.code"))) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda b: b[:-9], lambda b: bytes(len(b)), lambda b: b[:200] + b"?!" + b[202:]],
    ids=["empty", "cut", "zeroed", "changed"],
)
def test_a_damaged_file_is_replaced(compiles, tmp_path, damage):
    compiles()
    (file,) = tmp_path.rglob("*.code")
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_read_only_install_and_home_leave_the_temporary_folder(compiles, tmp_path):
    block(tmp_path, "package/__pycache__", "home/cache")
    assert [compiles(), compiles()] == [True, False]
    assert len(list((tmp_path / "temporary").rglob("*.code"))) == 1


def test_a_temporary_folder_that_others_can_write_is_not_trusted(compiles, tmp_path):
    block(tmp_path, "package/__pycache__", "home/cache")
    compiles()
    next((tmp_path / "temporary").iterdir()).chmod(0o777)
    assert compiles()


def test_with_nowhere_to_write_it_runs_and_uses_what_is_there(compiles, tmp_path, caplog):
    compiles()
    with full_disk():
        assert [compiles(), compiles(0.5), compiles(0.5)] == [False, True, True]
    assert caplog.text.count("Set NUMBA_CACHE_DIR") == 1
    assert not list(tmp_path.rglob(".writing*"))
