"""What each job is told. An order is complete: it has the digests of the problem's files too."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field

from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.simulated.options import ReplicateOptions
from cgn_core.errors import RunError
from cgn_core.files.digests import Sources, changed_files
from cgn_core.files.documents import Schema
from cgn_core.loading.formats import load_problem
from cgn_core.storage.reading import ANALYSIS

if TYPE_CHECKING:
    from cgn_core.problems.problem import Problem


CHANGED = "has changed since the study started. Run it again; finished work is kept."


@dataclass(frozen=True)
class Places:
    """A study's paths. Snakemake deletes a job's outputs, so these are markers, never stores."""

    study: str

    @property
    def results(self) -> Path:
        return Path("results", self.study)

    @property
    def reports(self) -> Path:
        return Path("reports", self.study)

    @property
    def logs(self) -> Path:
        return Path("logs", self.study)

    @property
    def markers(self) -> Path:
        return self.results / ".jobs"

    @property
    def private(self) -> Path:
        """The cluster's keys, and how jobs find it."""
        return Path(".snakemake", "cgn", self.study)

    def store(self, problem: str, solver: str, seed: int) -> Path:
        return self.results / problem / solver / f"seed-{seed}.zarr"

    def failure(self, problem: str, solver: str, seed: int) -> Path:
        return self.markers / problem / solver / f"seed-{seed}.failed"

    def analysis(self, problem: str) -> Path:
        return self.results / problem / ANALYSIS

    def tables(self, problem: str) -> Path:
        """The analysis's CSV files."""
        return self.analysis(problem).with_suffix("")

    def checkpoint(self, problem: str) -> Path:
        """The analysis's steps, which a later one reuses."""
        return self.markers / problem / "checkpoint"

    def page(self, name: str) -> Path:
        return self.reports / f"{name}.html"

    def no_analysis(self, problem: str) -> Path:
        """Says why there is none."""
        return self.markers / problem / "no-analysis.txt"

    def extra(self, problem: str, kind: str) -> Path:
        """The store of its DESIGN or its REPLICATES."""
        return self.results / problem / f"{kind}.zarr"

    def outcomes(self, problem: str, kind: str) -> Path:
        """What that store is made from, and its jobs continue from."""
        return self.results / problem / f"{kind}.outcomes"

    def no_extra(self, problem: str, kind: str) -> Path:
        return self.markers / problem / f"no-{kind}.txt"


class StudyOrder(Schema):
    study: str
    sources: Sources = Field(default_factory=dict)  # the problem's files, or the study's

    @property
    def places(self) -> Places:
        return Places(self.study)


class Order(StudyOrder):
    problem: str
    file: str
    subject: str | None = None
    spread: float | None = None
    variant: dict[str, Any] = Field(default_factory=dict)
    compact: bool = False

    def refuse_changed_files(self) -> None:
        if changed := changed_files(self.sources, Path(self.file).parent):
            raise RunError(f"{changed[0]} {CHANGED}")

    def load(self) -> "Problem":
        self.refuse_changed_files()
        problem = load_problem(self.file, subject=self.subject, variant=self.variant)
        self.refuse_changed_files()
        problem = replace(problem, name=self.problem)
        if self.spread is None:
            return problem
        return replace(problem, parameters=problem.parameters.around_nominal(self.spread))


class FitOrder(Order):
    label: str
    solver: str
    settings: dict[str, Any]
    seeds: list[int]


class ProblemOrder(Order):
    """For the analysis and the page."""

    labels: list[str]
    seeds: list[int]
    analysis: AnalysisOptions | None
    colours: list[str] = Field(default_factory=list)  # the study's solvers, in order
    extras: list[str] = Field(default_factory=list)  # which of DESIGN and REPLICATES it shows


class ReplicateOrder(Order):
    """For one batch, which has every `batches`th replicate; and for gathering all."""

    label: str
    solver: str | None  # by default that of `fit`, which depends on the problem
    settings: dict[str, Any]
    analysis: AnalysisOptions
    replicates: ReplicateOptions
    batch: int
    batches: int


class DesignOrder(Order):
    design: DesignOptions


class IndexOrder(StudyOrder):
    problems: list[str]
    # The entry of each problem that is one of several.
    families: dict[str, str] = Field(default_factory=dict)
