"""What replicates can be told."""

from typing import Literal

from pydantic import Field

from cgn_core import limits
from cgn_core.files.documents import Schema


class ReplicateOptions(Schema):
    count: int = Field(ge=1, le=limits.RUNS)
    at: Literal["start", "best"] = "start"
    sd: float | None = Field(default=None, gt=0, allow_inf_nan=False)  # of outputs without one
    seed: int = Field(default=0, ge=0, lt=2**63)
