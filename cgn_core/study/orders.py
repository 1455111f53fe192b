"""What each job is told. An order is complete, and is what Snakemake watches for changes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.simulated.options import ReplicateOptions
from cgn_core.files.documents import Schema
from cgn_core.loading.formats import load_problem
from cgn_core.storage.reading import ANALYSIS

if TYPE_CHECKING:
    from cgn_core.problems.problem import Problem

_LATER = ("variant", "extras", "families")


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


class _Growing(Schema):
    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A study that uses none of the later keys keeps its orders, and so is not run again."""
        return {key: value for key, value in dump(self).items() if value or key not in _LATER}


class Order(_Growing):
    study: str
    problem: str
    file: str
    subject: str | None = None
    spread: float | None = None
    variant: dict[str, Any] = Field(default_factory=dict)

    @property
    def places(self) -> Places:
        return Places(self.study)

    def load(self) -> "Problem":
        problem = load_problem(self.file, subject=self.subject, variant=self.variant)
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


class IndexOrder(_Growing):
    study: str
    problems: list[str]
    # The entry of each problem that is one of several.
    families: dict[str, str] = Field(default_factory=dict)
