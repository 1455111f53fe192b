"""Seeded sequences of edits, stops, kills and damage to a tiny study, and its model.

The model is a fresh directory: whenever a call exits 0, the study's results must equal those that
its present files give there.
"""

import json
import os
import random
import shutil
import signal
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import xarray as xr

import cgn_core as cgn
from cgn_core.storage.reading import open_store
from tests.support.damage import DAMAGES
from tests.support.studies import in_background, new_study, snakemake

_CLOCKS = ("seconds", "run_seconds", "run_seconds_to_reach")
_TIMED_TABLES = {"solvers.csv", "runs.csv", "solutions.csv"}
# What Snakemake prints as a stage begins.
_STAGES = ("rule fit:", "Finished job", "rule analyse:", "rule page:", "rule index:")


class Files(NamedTuple):
    """The choices from which a study's files are written. Each has two values."""

    data: bool = False
    model: bool = False
    derived: bool = False
    iterations: bool = False
    level: bool = False
    seeds: bool = False
    compact: bool = False

    def write(self, study):
        problem = {
            "parameters": {"a": [0.5, 20], "k": [0.05, 3]},
            "equations": "y = a / (1 + k * t)" if self.model else "y = a * exp(-k * t)",
            "data": "tiny.csv",
            "observe": {"y": {"sd": 0.2}},
            "derived": {"area": "a / k"} if self.derived else {},
        }
        analysis = {"level": 0.9 if self.level else 0.95, "starts": 2, "structure_seconds": 0}
        config = {
            "study": "mini",
            "problems": ["tiny"],
            "solvers": ["lm"],
            "seeds": 1 + self.seeds,
            "points": 4,
            "iterations": 3 + self.iterations,
            "analysis": analysis,
            "compact": self.compact,
            "cluster": {"workers": {"local": 1}},
        }
        for name, text in {
            "problems/tiny.csv": f"TIME,DV\n0,3.1\n1,1.{7 + 2 * self.data}\n2,1.2\n4,0.4\n",
            "problems/tiny.yaml": json.dumps(problem),
            "config.yaml": json.dumps(config),
        }.items():
            (study / "config" / name).write_text(text)

    def edited(self, name):
        return self._replace(**{name: not getattr(self, name)})


def _timeless(dataset):
    return dataset.load().drop_vars(_CLOCKS, errors="ignore")


def results_of(study, files):
    """Return the listed runs, the analysis, the tables, and what the pages say of their files."""
    stores, reports = cgn.open_study(study / "results/mini"), study / "reports/mini"
    found = {f"seed {s}": _timeless(stores["tiny", "lm", s]) for s in range(1 + files.seeds)}
    found["analysis"] = _timeless(stores.analysis("tiny"))
    # A run that has left the study may stay, but not if it is of other files.
    found["sources"] = {open_store(run.path).attrs["sources"] for run in stores}
    for table in (*reports.rglob("*.csv"), *study.glob("results/mini/tiny/analysis/*")):
        content = table.read_bytes()
        found[str(table.relative_to(study))] = (
            content.count(b"\n") if table.name in _TIMED_TABLES else content
        )
    for page in reports.glob("*.html"):
        lines = page.read_text().splitlines()
        marks = ('id="sources"', 'id="outdated"', 'class="answer"', "<dd>", "</html>")
        found[page.name] = [line for line in lines if any(mark in line for mark in marks)]
    return found


@cache
def fresh(files, scratch):
    """Return a new directory in which these files have been run once."""
    study = new_study(Path(scratch, "fresh-" + "".join(str(int(each)) for each in files)))
    files.write(study)
    result = snakemake(study)
    assert result.returncode == 0, result.stderr
    return study


def assert_as_fresh(study, files, scratch):
    found, expected = results_of(study, files), results_of(fresh(files, scratch), files)
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if isinstance(value, xr.Dataset):
            xr.testing.assert_identical(found[name], value)
        else:
            assert found[name] == value, name


class Sequence:
    """Starts from a finished study. Each step changes or damages it, and then calls Snakemake."""

    def __init__(self, seed, scratch):
        self._rng, self._scratch, self.history = random.Random(seed), scratch, []
        self.files, self.study = Files(), Path(scratch, f"sequence-{seed}")
        shutil.copytree(fresh(self.files, scratch), self.study, symlinks=True)
        self.checked = 0  # calls that exited 0

    def run(self, steps=2):
        """Take random steps, and end with a call that nothing disturbs."""
        calls = [self.until, self.signalled, self.edited_meanwhile]
        try:
            for _ in range(steps - 1):
                self.edit()
                self._rng.choice(calls)()
                self._rng.choice([self.edit, self.damage, self.damage, lambda: None])()
            self.finish()
        except AssertionError as error:
            raise AssertionError(f"after {self.history}: {error}") from None

    def edit(self, name=None):
        name = name or self._rng.choice(Files._fields)
        self.history.append(f"edit {name}")
        self.files = self.files.edited(name)
        self.files.write(self.study)

    def damage(self):
        folder = self._rng.choice(["results/mini/tiny", "results/mini/.jobs", "reports/mini"])
        files = sorted(path for path in (self.study / folder).rglob("*") if path.is_file())
        if files:
            file, kind = self._rng.choice(files), self._rng.choice(list(DAMAGES))
            self.history.append(f"{kind}: {file.relative_to(self.study)}")
            DAMAGES[kind](file)

    def until(self, rule=None):
        rule = rule or self._rng.choice(["fit", "analyse", "page"])
        self.history.append(f"until {rule}")
        result = snakemake(self.study, "--until", rule)
        assert result.returncode == 0, result.stderr

    def signalled(self):
        number = self._rng.choice([signal.SIGINT, signal.SIGKILL])
        self.history.append(number.name)
        self._disturbed(lambda process: os.killpg(process.pid, number))

    def edited_meanwhile(self, name=None, stage=None):
        self._disturbed(lambda _: self.edit(name), stage)

    def _disturbed(self, disturb, stage=None):
        stage, output = stage or self._rng.choice(_STAGES), self.study / "output.txt"
        self.history.append(f"at {stage}")
        with in_background(self.study) as process:
            while process.poll() is None and stage not in output.read_text():
                time.sleep(0.02)
            if process.poll() is None:
                time.sleep(self._rng.uniform(0, 0.1))
                with suppress(ProcessLookupError):
                    disturb(process)
            status = process.wait(300)
        if status == 0:
            self._check()

    def finish(self):
        self.history.append("finish")
        result = snakemake(self.study)
        assert result.returncode == 0, result.stderr
        self._check()

    def _check(self):
        self.checked += 1
        assert_as_fresh(self.study, self.files, self._scratch)
