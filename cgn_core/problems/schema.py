"""What a problem file may say."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, field_validator, model_validator

from cgn_core import limits
from cgn_core.arrays import Array, Floats, Mask
from cgn_core.data.options import DataOptions
from cgn_core.files.documents import Schema
from cgn_core.problems.parameters import ParameterSpec
from cgn_core.simulation.options import OdeOptions

Error = Literal["additive", "log", "log10", "relative"]
Likelihood = Literal["fo", "foce", "focei", "laplace"]
Text = Annotated[str, Field(coerce_numbers_to_str=True)]
ParameterSpecs = Annotated[
    dict[str, ParameterSpec], Field(min_length=1, max_length=limits.PARAMETERS)
]
Seconds = Annotated[float, Field(gt=0, le=2e6)]
# A key with nothing after it is an empty section.
Section = BeforeValidator(lambda value: {} if value is None else value)


def unfit_for_error(values: Floats, errors: Array) -> Mask:
    """Observations for which the residual is not defined."""
    return (np.isin(errors, ("log", "log10")) & (values <= 0)) | (
        (errors == "relative") & (values == 0)
    )


class FunctionSpec(Schema):
    parameters: ParameterSpecs
    error: Error
    timeout: Seconds | None


class OutputSpec(Schema):
    error: Error = "additive"
    sd: Text | None = None


class RandomBlock(Schema):
    names: list[str] = Field(min_length=1, max_length=30)
    omega: list[list[FiniteFloat]]
    fixed: bool = False

    @field_validator("omega", mode="before")
    @classmethod
    def _single_variance(cls, value: Any) -> Any:
        return [[value]] if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _positive_definite(self) -> "RandomBlock":
        if [len(row) for row in self.omega] != list(range(1, len(self.names) + 1)):
            raise ValueError(
                "omega must be a lower triangle with a row per name, as in [[0.1], [0.01, 0.1]]. "
                "Independent effects go in separate blocks."
            )
        if np.linalg.eigvalsh(self.matrix())[0] <= 1e-14 * abs(self.matrix()).max():
            raise ValueError(
                "omega is not positive definite: variances must be positive, and covariances small "
                "enough to keep every correlation between -1 and 1."
            )
        return self

    def matrix(self) -> Floats:
        lower = np.array([[*row, *[0.0] * (len(self.omega) - len(row))] for row in self.omega])
        return lower + np.tril(lower, -1).T


class Times(Schema):
    start: FiniteFloat = 0.0
    end: FiniteFloat
    count: int = Field(default=241, ge=2, le=100_000)

    @model_validator(mode="after")
    def _forward(self) -> "Times":
        if self.end <= self.start:
            raise ValueError("`end` must come after `start`.")
        return self


class ScenarioSpec(Schema):
    outputs: list[str] = Field(min_length=1)
    times: Times
    doses: list[dict[str, Text]] = Field(default_factory=list)  # rows, by the data file's columns
    set: dict[str, FiniteFloat] = Field(default_factory=dict)  # constants and covariates


class ProblemSpec(Schema):
    description: Annotated[str, BeforeValidator(lambda text: "" if text is None else text)] = ""
    parameters: ParameterSpecs
    constants: Annotated[dict[str, FiniteFloat], Section] = Field(default_factory=dict)
    equations: str | None = None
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

    @model_validator(mode="after")
    def _one_kind_of_model(self) -> "ProblemSpec":
        kinds = [
            kind for kind in ("equations", "python", "command") if getattr(self, kind) is not None
        ]
        if len(kinds) != 1:
            raise ValueError("give exactly one of `equations`, `python` and `command`.")
        only_for = {
            "equations": ("random", "likelihood", "ode", "scenarios"),
            "python": ("vectorized", "timeout", "files"),
            "command": ("timeout", "files"),
        }
        for key in sorted(self.model_fields_set - set(only_for[kinds[0]])):
            if any(key in keys for keys in only_for.values()):
                raise ValueError(f"`{key}` cannot be used with `{kinds[0]}`.")
        if self.equations is not None and not self.observe:
            raise ValueError("`observe` must name what DV measures, as in `conc: {error: log}`.")
        if self.likelihood and not self.random:
            raise ValueError("`likelihood` needs random effects under `random`.")
        return self
