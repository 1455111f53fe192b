"""Where things are, and running the project's commands."""

import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import pytest

import cgn_core as cgn

ROOT = Path(__file__).parents[2]
PROBLEMS = ROOT / "config/problems"
REFERENCE = ROOT.parent / "shared/reference"
BIN = Path(sys.executable).parent


def missing(what):
    """A contributor may lack it; CI may not."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(what)


@cache
def example(name):
    return cgn.load_problem(PROBLEMS / f"{name}.yaml")


def environment(**extra):
    return {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", **extra}


def command(*arguments, cwd=None, env=None, timeout=280):
    return subprocess.run(
        list(map(str, arguments)),
        cwd=cwd,
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def without_clock(run):
    """What must be the same however and wherever a run was made."""
    run = run.drop_vars("seconds").load()
    run.attrs = {key: value for key, value in run.attrs.items() if key != "problem_file"}
    return run
