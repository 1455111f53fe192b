"""What a design can be told."""

from pydantic import Field

from cgn_core.files.documents import Schema


class DesignOptions(Schema):
    outcomes: int = Field(default=100, ge=1, le=10_000)  # the most that are analysed for one
    leaders: int = Field(default=4, ge=1, le=1000)  # candidates that get so many
    seed: int = Field(default=0, ge=0, lt=2**63)
