import os
import socket
import sys
import time

import pytest

import cgn_core as cgn
from cgn_core.storage import locks
from cgn_core.storage.locks import is_locked, locked
from tests.support.locks import lock_holder
from tests.support.places import PROBLEMS, command


@pytest.mark.parametrize("host", ["", "another-node"])
def test_a_lock_holds_while_its_holder_lives_and_no_longer(tmp_path, monkeypatch, host):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 2.5)
    path = tmp_path / "lease"
    with lock_holder(path, host, 2.5):
        assert is_locked(path)
        with pytest.raises(cgn.InputError, match="taken"), locked(path, "taken"):
            pass
    with locked(path, "taken") as lock:
        assert lock.is_held
    assert not is_locked(path)


@pytest.mark.parametrize(("suffix", "is_here"), [("", True), ("0", False)])
def test_a_holder_on_node10_is_not_looked_for_among_the_processes_of_node1(
    tmp_path, suffix, is_here
):
    path = tmp_path / "lease"
    with lock_holder(path, socket.gethostname() + suffix, 30):
        pass
    os.utime(path, (time.time() - 5,) * 2)
    assert is_locked(path) != is_here


@pytest.mark.parametrize("left", [b"", b"filelock/2\npid="])
def test_a_lock_that_was_killed_in_the_making_is_taken_over(tmp_path, left):
    (tmp_path / "lease").write_bytes(left)
    with locked(tmp_path / "lease", "taken") as lock:
        assert lock.is_held


def test_a_writer_whose_lock_was_taken_over_writes_no_more(tmp_path):
    store = tmp_path / "run.zarr"

    def model(x):
        (store / "iteration/.lease").unlink(missing_ok=True)
        return x

    with pytest.raises(cgn.RunError, match="another process has taken it"):
        cgn.fit(cgn.Problem.from_function(model, [2], {"a": (1, 9)}), "cgn", 4, store=store)
    assert not (store / ".zmetadata").exists()


def test_a_fit_needs_no_module_that_windows_lacks(tmp_path):
    script = (
        "import sys; sys.modules.update(fcntl=None, resource=None); import cgn_core as cgn;"
        f"problem = cgn.load_problem({str(PROBLEMS / 'ratio.yaml')!r});"
        "print(cgn.fit(problem, 'cgn', 5, iterations=2, store='run.zarr').sizes['iteration'])"
    )
    result = command(sys.executable, "-c", script, cwd=tmp_path)
    assert result.stdout == "3\n", result.stderr
