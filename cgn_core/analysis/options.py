"""What an analysis can be told."""

from typing import Literal

from pydantic import Field, model_validator

from cgn_core.files.documents import Schema


class AnalysisOptions(Schema):
    level: float = Field(default=0.95, ge=0.1, lt=1)
    threshold: Literal["auto", "likelihood", "f"] = "auto"
    tolerance: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    accept: Literal["threshold", "elbow", "top", "absolute"] = "threshold"
    top: int = Field(default=100, ge=1)
    cutoff: float | None = None
    distance: float = Field(default=3.0, gt=0, le=10)  # decades beyond the range
    starts: int = Field(default=48, ge=1, le=10_000)
    structure_seconds: float = Field(default=20.0, ge=0, le=1e6)
    budget_seconds: float | None = Field(default=None, ge=0, le=1e9)
    bootstrap: int = Field(default=0, ge=0, le=100_000)
    resample: Literal["residual", "case"] = "residual"
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _cutoff_goes_with_absolute(self) -> "AnalysisOptions":
        if (self.accept == "absolute") != (self.cutoff is not None):
            raise ValueError("`accept: absolute` and `cutoff` go together.")
        return self
