"""A directory made by `cgn init`, and Snakemake running in it."""

import json
import subprocess
from contextlib import contextmanager

import psutil

from cgn_core.cli.main import main
from tests.support.places import BIN, command, environment

# Slow enough to be interrupted until a file named `hurry` exists. While `hold` exists, it waits.
SLOW_MODEL = """
import pathlib, time
import numpy as np

def predict(x):
    time.sleep(0 if pathlib.Path(__file__).with_name("hurry").exists() else 0.05)
    while pathlib.Path(__file__).with_name("hold").exists():
        time.sleep(0.1)
    return x[0] * np.exp(-x[1] * np.arange(4))
"""


def new_study(directory, **config):
    assert main(["init", str(directory)]) == 0
    problems = directory / "config/problems"
    (problems / "slow.py").write_text(SLOW_MODEL)
    (problems / "slow.csv").write_text("DV\n3.1\n1.7\n1.2\n0.6\n")
    (problems / "slow.yaml").write_text(
        "parameters: {a: [0.5, 20], k: [0.05, 3]}\npython: slow.py:predict\ndata: slow.csv\n"
    )
    configure(directory, **config)
    return directory


def configure(directory, **config):
    (directory / "config/config.yaml").write_text(json.dumps({"study": "mini", **config}, indent=1))


def snakemake(directory, *arguments, profile="profiles/local", env=None):
    return command(BIN / "snakemake", "--profile", profile, *arguments, cwd=directory, env=env)


@contextmanager
def in_background(directory, profile="profiles/local", env=None, arguments=(), prefix=()):
    with (directory / "output.txt").open("w") as output:
        process = subprocess.Popen(
            [*prefix, BIN / "snakemake", "--profile", profile, *arguments],
            cwd=directory,
            env=env or environment(),
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def processes_in(directory):
    """Whatever a study started inherits its working directory."""
    return [
        p
        for p in psutil.process_iter(["cwd", "status"])
        if p.info["cwd"] == str(directory) and p.info["status"] != "zombie"
    ]


def iterations_stored(store):
    metadata = store / ".zmetadata"
    return (
        json.loads(metadata.read_text())["metadata"]["iteration/.zarray"]["shape"][0] - 1
        if metadata.exists()
        else -1
    )
