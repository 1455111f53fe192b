"""What a problem file may say."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FiniteFloat, model_validator

from cgn_core.data.options import DataOptions, RowFilter
from cgn_core.files.documents import Schema
from cgn_core.models.black_box import Seconds
from cgn_core.population.options import Likelihood, RandomBlock
from cgn_core.problems.noise import Error
from cgn_core.problems.parameters import ParameterSpecs
from cgn_core.simulation.options import OdeOptions

Text = Annotated[str, Field(coerce_numbers_to_str=True)]
# A key with nothing after it is an empty section.
Section = BeforeValidator(lambda value: {} if value is None else value)


def _number_or_formula(value: Any) -> float | str:
    try:
        number = float(value)
    except (TypeError, ValueError):
        if isinstance(value, str):
            return value
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number or arithmetic, not {value!r:.60}.")
    return number


Constant = Annotated[float | str, BeforeValidator(_number_or_formula)]


class OutputSpec(Schema):
    error: Error = "additive"
    sd: Text | None = None
    censored: Text | None = None  # true on the rows whose value lies below `limit`
    limit: Text | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> "OutputSpec":
        if (self.censored is None) != (self.limit is None):
            raise ValueError("`censored` and `limit` go together.")
        return self


class Times(Schema):
    start: FiniteFloat = 0.0
    end: FiniteFloat
    count: int = Field(default=241, ge=2, le=100_000)

    @model_validator(mode="after")
    def _forward(self) -> "Times":
        if self.end <= self.start:
            raise ValueError("`end` must come after `start`.")
        return self


class Treatment(Schema):
    doses: list[dict[str, Text]] = Field(default_factory=list)  # rows, by the data file's columns
    set: dict[str, Constant] = Field(default_factory=dict)  # constants and covariates


class ScenarioSpec(Treatment):
    outputs: list[str] = Field(min_length=1)
    times: Times


SampleTimes = Annotated[
    list[FiniteFloat],
    BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value),
    Field(min_length=1),
]


class CandidateSpec(Treatment):
    samples: dict[str, SampleTimes] = Field(min_length=1)  # by output
    subject: Text | None = None  # an existing one
    subjects: int = Field(default=1, ge=1, le=10_000)  # new ones, all treated alike

    @model_validator(mode="after")
    def _old_or_new(self) -> "CandidateSpec":
        if self.subject is not None and self.subjects != 1:
            raise ValueError("`subject` names an existing one, and `subjects` counts new ones.")
        return self


def _at_start_values(value: Any) -> Any:
    is_list = isinstance(value, list) and all(isinstance(name, str) for name in value)
    return dict.fromkeys(value, "start") if is_list else {} if value is None else value


def _number_or_start(value: Any) -> Any:
    if value != "start" and (type(value) not in (int, float) or not math.isfinite(value)):
        raise ValueError(f"expected a finite number or `start`, not {value!r:.60}.")
    return value


Fix = Annotated[
    dict[str, Annotated[float | Literal["start"], BeforeValidator(_number_or_start)]],
    BeforeValidator(_at_start_values),
]


class ProblemSpec(Schema):
    description: Annotated[str, BeforeValidator(lambda text: "" if text is None else text)] = ""
    parameters: ParameterSpecs
    constants: Annotated[dict[str, Constant], Section] = Field(default_factory=dict)
    equations: str | None = None
    sbml: str | None = None
    python: str | None = None
    command: list[Text] | None = Field(default=None, min_length=1)
    vectorized: bool = False
    timeout: Seconds | None = None
    files: list[str] = Field(default_factory=list)  # others that a black box reads
    data: Annotated[
        DataOptions, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)
    ]
    observe: dict[str, Annotated[OutputSpec, Section]] = Field(default_factory=dict)
    ode: Annotated[OdeOptions, Section] = Field(default_factory=OdeOptions)
    constraints: list[str] = Field(default_factory=list)
    random: list[RandomBlock] = Field(default_factory=list)
    likelihood: Likelihood | None = None
    tolerance: float | None = Field(
        default=None, gt=0, allow_inf_nan=False
    )  # for data fitted exactly
    scenarios: dict[str, ScenarioSpec] = Field(default_factory=dict)
    derived: Annotated[dict[str, Text], Section] = Field(default_factory=dict)
    candidates: Annotated[dict[str, CandidateSpec], Section] = Field(default_factory=dict)
    fix: Fix = Field(default_factory=dict)
    leave_out: Annotated[RowFilter, Section] = Field(default_factory=dict)
    planned: bool = False  # whether the data's samples are without values

    @property
    def is_symbolic(self) -> bool:
        return self.equations is not None or self.sbml is not None

    @property
    def outputs(self) -> dict[str, OutputSpec]:
        return self.observe or {"y": OutputSpec()}

    @model_validator(mode="after")
    def _one_kind_of_model(self) -> "ProblemSpec":
        kinds = ["equations"] * self.is_symbolic
        kinds += [kind for kind in ("python", "command") if getattr(self, kind) is not None]
        if len(kinds) != 1:
            raise ValueError("give exactly one of `equations` (or `sbml`), `python` and `command`.")
        only_for = {
            "equations": ("random", "likelihood", "ode", "scenarios", "candidates"),
            "python": ("vectorized", "timeout", "files"),
            "command": ("timeout", "files"),
        }
        for key in sorted(self.model_fields_set - set(only_for[kinds[0]])):
            if any(key in keys for keys in only_for.values()):
                raise ValueError(f"`{key}` cannot be used with `{kinds[0]}`.")
        if self.is_symbolic and not self.observe:
            raise ValueError("`observe` must name what DV measures, as in `conc: {error: log}`.")
        if self.likelihood and not self.random:
            raise ValueError("`likelihood` needs random effects under `random`.")
        return self
