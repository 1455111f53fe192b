"""Sizes beyond which input is refused. All are far above real use."""

from cgn_core.errors import InputError

DATA_FILE_BYTES = 500_000_000
MODEL_FILE_BYTES = 20_000_000
YAML_FILE_BYTES = 2_000_000
YAML_VALUES = 200_000  # with aliases expanded
NESTING_DEPTH = 100
MATHML_DEPTH = 2_000  # some programs write a sum two terms at a time
OPERANDS = 10_000  # of one sum or product
FACTORS = 200  # distinct ones: a product's derivative grows with their square
TERMS = 500_000  # of an SBML model, with its functions written out
STATES = 2_000
PARAMETERS = 2_000
EXPANDED_DOSES = 5_000_000
NEW_SAMPLES = 5_000_000  # of a scenario, or of all candidates
POINTS = 1_000_000
POINTS_TIMES_OBSERVATIONS = 500_000_000
RUNS = 100_000


def check(place: object, what: str, size: float, limit: int) -> None:
    if size > limit:
        raise InputError(f"{place}: too many {what}: {size:,.0f}, and the limit is {limit:,}.")
