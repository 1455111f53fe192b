"""The residual error of an observed variable, from the way in which EPS enters it."""

from collections.abc import Sequence

from cgn_core.loading.importing import flow, tree
from cgn_core.loading.importing.draft import Output
from cgn_core.loading.importing.residuals import Errors, distribution
from cgn_core.loading.importing.tree import RefusalError, Statement, call


def output_of(name: str, statements: Sequence[Statement], residual: Errors) -> Output:
    """A simulation has no first order: an error under exp() is log-normal."""
    variances = residual.covariances
    errors = {error for error in residual.names if (error, error) in variances}
    if name not in flow.depending(statements, errors):
        return Output(name)
    noisy, kinds = flow.depending(statements, errors), set()
    for statement in tree.assignments(flow.needed(statements, [name])):
        if noisy.intersection(tree.names(statement.value)):
            kinds.add(kind := distribution(statement.value, noisy))
            if kind is None or len(kinds) > 1 or (kind == "log" and statement.target != name):
                cause = "an error that is neither normal nor log-normal is not supported."
                raise RefusalError(statement.line, cause)
    if "log" in kinds:
        return Output(name, call("/", f"{name}_SD", name), "log")
    return Output(name, f"{name}_SD")
