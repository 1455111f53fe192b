"""What a study's file may say."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from cgn_core import limits
from cgn_core.analysis.design.options import DesignOptions
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.analysis.simulated.options import ReplicateOptions
from cgn_core.files.documents import Schema

_SAFE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,99}")
# A report's own page, and a problem's own files.
_RESERVED = re.compile(r"index|analysis|.*\.(zarr|html|partial)", re.IGNORECASE)


def _safe(name: str) -> str:
    if not _SAFE_NAME.fullmatch(name) or _RESERVED.fullmatch(name):
        raise ValueError(
            f"{name!r} cannot be a name, as it becomes a directory. Use letters, digits and _ "
            ". + -, "
            "start with a letter or digit, and avoid 'index' and 'analysis'."
        )
    return name


def file_name(text: str) -> str:
    """The nearest safe name."""
    name = re.sub(r"[^A-Za-z0-9_.+-]+", "_", text).lstrip("_.+-")[:90] or "problem"
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def _by_name(value: Any) -> Any:
    """A list of names is short for entries that say nothing more."""
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        if len(set(value)) < len(value):
            raise ValueError("a name is listed twice. Give each use a label of its own.")
        value = dict.fromkeys(value)
    return (
        {name: {} if entry is None else entry for name, entry in value.items()}
        if isinstance(value, dict)
        else value
    )


def _seeds(value: Any) -> Any:
    return list(range(min(value, limits.RUNS + 1))) if type(value) is int else value


def _distinct(seeds: list[int]) -> list[int]:
    if len(set(seeds)) < len(seeds):
        raise ValueError("a seed is listed twice.")
    return seeds


Name = Annotated[str, Field(coerce_numbers_to_str=True), AfterValidator(_safe)]
Seeds = Annotated[
    list[Annotated[int, Field(ge=0, lt=2**63)]],
    BeforeValidator(_seeds),
    AfterValidator(_distinct),
    Field(min_length=1),
]
_ON_OR_OFF = BeforeValidator(lambda v: None if v is False else {} if v is True else v)
Analysis = Annotated[AnalysisOptions | None, _ON_OR_OFF]
Design = Annotated[DesignOptions | None, _ON_OR_OFF]


class Size(Schema):
    """Given for the study, a solver, a problem or a problem's solver; the last of these wins."""

    points: int | None = Field(default=None, ge=1, le=limits.POINTS)
    iterations: int | None = Field(default=None, ge=0)
    predictions: Literal["auto", "all", "final"] | None = None


class SolverEntry(Size):
    """Other keys are the solver's own options."""

    model_config = ConfigDict(extra="allow")
    solver: str | None = None  # by default the entry's label


Solvers = Annotated[dict[Name, SolverEntry], BeforeValidator(_by_name)]


class ReplicatesEntry(ReplicateOptions):
    solver: Name | None = None  # a label; by default the problem's first
    jobs: int = Field(default=16, ge=1, le=1000)  # the most that share them


def _count(value: Any) -> Any:
    return {"count": value} if type(value) in (int, str) else value


def _columns(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError("name a column, as in `leave_out: ID`. One value belongs in a variant.")
    return [value] if isinstance(value, str) else value


def _variants(value: Any) -> Any:
    return _by_name(value) if isinstance(value, dict) else {} if value is None else value


class ProblemEntry(Size):
    file: str | None = None  # by default config/problems/<name>.yaml
    solvers: Solvers | None = Field(default=None, min_length=1)  # by default all of the study's
    seeds: Seeds | None = None
    each_subject: bool = False
    spread: float | None = Field(
        default=None, gt=0, lt=1
    )  # first points within this share of `start`
    analysis: Analysis = None
    variants: Annotated[dict[Name, dict[str, Any]], BeforeValidator(_variants)] = Field(
        default_factory=dict
    )
    leave_out: Annotated[list[str], BeforeValidator(_columns)] = Field(default_factory=list)
    replicates: Annotated[ReplicatesEntry | None, BeforeValidator(_count)] = None
    design: Design = None  # by default where the problem has candidates


class StudyConfig(Size):
    study: Name
    problems: Annotated[
        dict[
            Name,
            Annotated[
                ProblemEntry, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)
            ],
        ],
        BeforeValidator(_by_name),
        Field(min_length=1),
    ]
    solvers: Solvers = Field(default_factory=dict)
    seeds: Seeds = Field(default_factory=lambda: [0])
    seeds_per_job: int = Field(default=1, ge=1)
    compact: bool = False  # each store is one ZIP file, and a page holds its own tables
    analysis: Analysis = Field(default_factory=AnalysisOptions)
    design: Design = None
    cluster: dict[str, Any] = Field(default_factory=dict)  # in place of config/cluster.yaml's
