"""The `data` section of a problem file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from cgn_core.files.documents import Schema

STANDARD_COLUMNS = (
    *("ID", "TIME", "DV", "AMT", "CMT", "EVID", "MDV", "RATE", "DUR"),
    *("II", "ADDL", "SS", "DVID", "CENS", "LIMIT", "LLOQ"),
    *("DATE", "DAT1", "DAT2", "DAT3"),
)


def _as_texts(value: Any) -> list[str]:
    return [
        "" if item is None else str(item)
        for item in (value if isinstance(value, list) else [value])
    ]


# A column's name -> values, or comparisons such as "<= 24", of which any may match.
RowFilter = dict[str, Annotated[list[str], BeforeValidator(_as_texts)]]


class DataOptions(Schema):
    file: str
    columns: dict[str, str] = Field(default_factory=dict)  # our name -> the file's
    keep: RowFilter = Field(default_factory=dict)  # rows that match every entry
    ignore: RowFilter = Field(default_factory=dict)  # rows that match any entry
    censored: Literal["drop", "likelihood"] | None = None
    lloq: float | None = None
    covariates: Literal["previous", "next"] = "previous"
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = Field(default=None, coerce_numbers_to_str=True)
