import sys

from tests.support.places import command, environment

PROGRAM = """
import itertools, types
from cgn_core import compiling
from cgn_core.console import show_notes

show_notes()
compiling.time = types.SimpleNamespace(monotonic=itertools.count(step=4).__next__)

@compiling.cached()
def same(x):
    return x

print(same(7))
"""


def test_compiling_is_announced_only_while_the_cache_is_empty(tmp_path):
    """By the program's clock, each look at it takes four seconds."""
    (tmp_path / "program.py").write_text(PROGRAM)
    env = environment(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    cold, warm = (command(sys.executable, tmp_path / "program.py", env=env) for _ in range(2))
    assert cold.stdout == warm.stdout == "7\n"
    assert cold.stderr.startswith("Compiling for this machine, once: 4 s")
    assert not warm.stderr
