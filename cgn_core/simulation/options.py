"""The `ode` section of a problem file."""

from pydantic import Field

from cgn_core.files.documents import Schema


class OdeOptions(Schema):
    rtol: float = Field(1e-6, ge=1e-14, le=0.1)
    atol: float = Field(1e-9, gt=0, allow_inf_nan=False)
    max_step: float | None = Field(None, gt=0)
    max_steps: int = Field(10_000, ge=1, le=10**9)  # between two stops
