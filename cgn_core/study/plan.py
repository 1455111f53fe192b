"""A study's file, checked and expanded into jobs. Light enough to be made again in every job."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cgn_core import limits
from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.simulated.options import ReplicateOptions
from cgn_core.errors import suggest
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.files.digests import digests_of
from cgn_core.files.documents import read_document
from cgn_core.files.notes import warn
from cgn_core.solvers.registry import DEFAULT_SOLVER, SOLVERS
from cgn_core.storage.reading import DESIGN, REPLICATES
from cgn_core.study.config import ProblemEntry, Size, StudyConfig
from cgn_core.study.members import Member, members_of
from cgn_core.study.naming import ProblemNames
from cgn_core.study.orders import (
    DesignOrder,
    FitOrder,
    IndexOrder,
    Places,
    ProblemOrder,
    ReplicateOrder,
    StudyOrder,
)

CLUSTER_FILE = "config/cluster.yaml"
_FEWEST_IN_A_BATCH = 4  # replicates; with fewer, starting a job would cost more than they do
Solvers = dict[str, tuple[str, dict[str, Any]]]  # by label: the solver and its settings
Job = tuple[str, StudyOrder]  # its rule, and its order


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    nested = {
        key: merged(base[key], value)
        for key, value in changes.items()
        if isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
    }
    return {**base, **changes, **nested}


@dataclass
class PlannedProblem:
    order: ProblemOrder
    entry: str  # its key in the study's file
    member: Member
    fits: dict[tuple[str, int], FitOrder] = field(default_factory=dict)  # by label and first seed
    replicates: list[ReplicateOrder] = field(default_factory=list)
    design: DesignOrder | None = None

    @property
    def extras(self) -> list[str]:
        return [DESIGN] * bool(self.design) + [REPLICATES] * bool(self.replicates)


class Plan:
    """`root` is the directory of the Snakefile, where files are looked for last."""

    def __init__(self, files: Sequence[Path], overrides: Mapping[str, Any], root: Path) -> None:
        self._sources = digests_of(files, files[-1].parent)
        documents = [read_document(file) for file in files]
        self.document = documents[-1]
        content: dict[str, Any] = {}
        for part in [*(document.content for document in documents), overrides]:
            content = merged(content, part)
        self.config = self.document.validate(StudyConfig, content)
        self.places = Places(self.config.study)
        self._roots = [Path(), files[-1].parent, root]
        self.cluster = self._cluster_settings()
        self.colours = list(
            dict.fromkeys(
                [
                    *self.config.solvers,
                    *(
                        label
                        for entry in self.config.problems.values()
                        for label in entry.solvers or {}
                    ),
                ]
            )
        )
        self.problems: dict[str, PlannedProblem] = {}
        self.runs = 0
        self._names = ProblemNames(Path())
        for name, entry in self.config.problems.items():
            self._add(name, entry)

    def index_order(self) -> IndexOrder:
        families = {name: own.entry for name, own in self.problems.items() if own.member.label}
        return IndexOrder(
            study=self.config.study,
            sources=self._sources,
            problems=list(self.problems),
            families=families,
        )

    def page_order(self, problem: str) -> ProblemOrder:
        planned = self.problems[problem]
        return planned.order.model_copy(update={"colours": self.colours, "extras": planned.extras})

    def stages(self, problem: str) -> list[list[Job]]:
        """Return a problem's jobs, in groups that each depend on those before."""
        planned = self.problems[problem]
        extras: list[Job] = [("gather", order) for order in planned.replicates[:1]]
        extras += [("design", planned.design)] if planned.design else []
        return [
            [("fit", order) for order in planned.fits.values()],
            [("analyse", planned.order)],
            [("replicate", order) for order in planned.replicates],
            extras,
            [("page", self.page_order(problem))],
        ]

    def jobs(self) -> list[Job]:
        own = [job for name in self.problems for stage in self.stages(name) for job in stage]
        return [*own, ("index", self.index_order())]

    def without_simulations(self, why: str) -> None:
        """Refuse replicates and designs that the study's file asks for, and drop other designs."""
        for planned in self.problems.values():
            for kind in planned.extras:
                if getattr(self.config.problems[planned.entry], kind):
                    raise self.document.error(("problems", planned.entry, kind), why)
                if self.config.design:
                    raise self.document.error((kind,), why)
                warn(f"{planned.order.file}: its candidates are not tried, as {why}")
            planned.design = None

    def _find(self, *names: str) -> Path | None:
        return next(
            (root / name for name in names for root in self._roots if (root / name).is_file()), None
        )

    def _cluster_settings(self) -> ClusterSettings:
        site: dict[str, Any] = {}
        if file := self._find(CLUSTER_FILE):
            document = read_document(file)
            document.validate(ClusterSettings, site := document.content)
        return self.document.validate(
            ClusterSettings, merged(site, self.config.cluster), ("cluster",)
        )

    def _problem_file(self, name: str, entry: ProblemEntry) -> Path:
        wanted = (
            [entry.file]
            if entry.file
            else [f"config/problems/{name}.yaml", f"problems/{name}.yaml"]
        )
        if file := self._find(*wanted):
            return file
        known = [
            file.stem
            for root in self._roots
            for file in sorted(root.glob("config/problems/*.yaml"))
        ]
        hint = "" if entry.file else suggest(name, known)
        raise self.document.error(
            ("problems", name), f"there is no file {wanted[0]}. {hint}".strip()
        )

    def _add(self, name: str, entry: ProblemEntry) -> None:
        file, key = self._problem_file(name, entry), ("problems", name)
        members = list(members_of(file, entry, self.document, key))
        fitted = [member for member in members if not member.planned]
        if entry.design and not fitted:
            cause = f"it builds on a fit to data, and {name} is planned. Compare plans as variants."
            raise self.document.error((*key, "design"), cause)
        solvers, seeds = self._solvers(name, entry, bool(fitted)), entry.seeds or self.config.seeds
        if not self._names.are_distinct(solvers):
            cause = "two solvers' labels differ only in case, which this file system ignores."
            raise self.document.error(key, cause)
        self.runs += len(fitted) * len(solvers) * len(seeds)
        limits.check(self.document.name, "runs", self.runs, limits.RUNS)
        analysis = entry.analysis if "analysis" in entry.model_fields_set else self.config.analysis
        for member in members:
            own = self._names.of(name, member.label)
            if own in self.problems:
                raise self.document.error(
                    key, f"two problems, variants or subjects would both be named {own!r}."
                )
            common: dict[str, Any] = {
                "study": self.config.study,
                "sources": member.sources,
                "compact": self.config.compact,
                "problem": own,
                "file": str(file),
                "subject": member.subject,
                "spread": entry.spread,
                "variant": member.variant.changes,
            }
            used = {} if member.planned else solvers
            order = ProblemOrder(**common, labels=list(used), seeds=seeds, analysis=analysis)
            planned = self.problems[own] = PlannedProblem(order, name, member)
            for label, (solver, settings) in used.items():
                for first in range(0, len(seeds), self.config.seeds_per_job):
                    batch = seeds[first : first + self.config.seeds_per_job]
                    planned.fits[label, batch[0]] = FitOrder(
                        **common, label=label, solver=solver, settings=settings, seeds=batch
                    )
            planned.replicates = self._replicates(planned, solvers, common)
            planned.design = self._design(planned, common)

    def _replicates(
        self, planned: PlannedProblem, solvers: Solvers, common: dict[str, Any]
    ) -> list[ReplicateOrder]:
        wanted, analysis = self.config.problems[planned.entry].replicates, planned.order.analysis
        key = ("problems", planned.entry, "replicates")
        if wanted is None:
            if planned.member.planned:
                cause = (
                    f"{planned.order.problem} is planned, and has no values to fit without them."
                )
                raise self.document.error(key, cause)
            return []
        if analysis is None:
            raise self.document.error(key, "each is analysed, so `analysis` cannot be false.")
        if (label := wanted.solver or next(iter(solvers))) not in solvers:
            cause = f"the problem has no solver of this label. {suggest(label, solvers)}"
            raise self.document.error((*key, "solver"), cause)
        options = ReplicateOptions(**wanted.model_dump(include=set(ReplicateOptions.model_fields)))
        batches = min(wanted.jobs, math.ceil(wanted.count / _FEWEST_IN_A_BATCH))
        solver, settings = solvers[label]
        is_named = bool(self.config.problems[planned.entry].solvers or self.config.solvers)
        common = common | {"solver": solver if is_named else None, "settings": settings}
        common |= {"label": label, "analysis": analysis, "replicates": options, "batches": batches}
        return [ReplicateOrder(**common, batch=batch) for batch in range(batches)]

    def _design(self, planned: PlannedProblem, common: dict[str, Any]) -> DesignOrder | None:
        entry, member = self.config.problems[planned.entry], planned.member
        options = DesignOptions() if member.has_candidates and not member.left_out else None
        for level in (self.config, entry):
            options = level.design if "design" in level.model_fields_set else options
        if entry.design and planned.order.analysis is None:
            key = ("problems", planned.entry, "design")
            raise self.document.error(key, "it builds on the analysis, so that cannot be false.")
        if options is None or planned.order.analysis is None or member.planned:
            return None
        return DesignOrder(**common, design=options)

    def _solvers(self, name: str, entry: ProblemEntry, is_fitted: bool) -> Solvers:
        """An entry with nothing but planned designs need not name any."""
        config, solvers = self.config, {}
        for label in entry.solvers or config.solvers or [DEFAULT_SOLVER] * (not is_fitted):
            settings: dict[str, Any] = {}
            for level in (
                config,
                config.solvers.get(label),
                entry,
                (entry.solvers or {}).get(label),
            ):
                if level is not None:
                    keys = set(Size.model_fields) if level in (config, entry) else None
                    settings |= level.model_dump(include=keys, exclude_unset=True)
            solver = settings.pop("solver", None) or label
            if solver not in SOLVERS:
                labels = [other for other in config.solvers if other != label]
                cause = f"unknown solver {solver!r}. {suggest(solver, [*SOLVERS, *labels])}"
                raise self.document.error(self.solver_key(name, label), cause)
            solvers[label] = (
                solver,
                {key: value for key, value in sorted(settings.items()) if value is not None},
            )
        if not solvers:
            raise self.document.error(
                ("solvers",), f"no solver is given for {name}. {suggest('', SOLVERS)}"
            )
        return solvers

    def solver_key(self, entry: str, label: str) -> tuple[str, ...]:
        """Where a label's options are written."""
        own = (self.config.problems[entry].solvers or {}).get(label)
        in_problem = own is not None and (
            own.model_dump(exclude_unset=True) or label not in self.config.solvers
        )
        return ("problems", entry, "solvers", label) if in_problem else ("solvers", label)
