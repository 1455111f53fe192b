"""An nlmixr2 or rxode2 function as a draft. Its notation is nearly ours."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import reduce
from pathlib import Path

from cgn_core.data.columns import Table
from cgn_core.loading.importing import tree
from cgn_core.loading.importing.draft import Draft, Output, Wishes
from cgn_core.loading.importing.flow import Gaps, with_defaults
from cgn_core.loading.importing.given import data_columns, observed
from cgn_core.loading.importing.notation import text_of
from cgn_core.loading.importing.tree import Assign, Call, Node, Plain, RefusalError, Statement, call
from cgn_core.loading.nlmixr2.endpoints import is_endpoint, read_endpoint
from cgn_core.loading.nlmixr2.ini import read_ini
from cgn_core.loading.nlmixr2.occasions import split_by_occasion
from cgn_core.loading.nlmixr2.syntax import sections
from cgn_core.models.syntax import NAME


def from_nlmixr2(text: str, file: Path, wishes: Wishes) -> Draft:
    found, description = sections(text)
    if "model" not in found or "ini" not in found:
        raise RefusalError(0, "the function needs an ini({...}) and a model({...}) block.")
    values, blocks, levels = read_ini(found["ini"])
    draft = Draft("nlmixr2", description, values, blocks, data_file=wishes.data)
    draft.data = {"dialect": "rxode2"}
    declared = {*(value.name for value in values), *(n for block in blocks for n in block.names)}
    taken = {*declared, *tree.assigned(found["model"]), *tree.used(found["model"])}
    defined = {*declared, *tree.assigned(found["model"]), *_states(found["model"])}
    statements: list[Statement] = []
    stated: dict[str, Output] = {}  # by the names that the data know them by
    for statement in found["model"]:
        match statement:
            case Plain(Call("~", (left, right)), line) if is_endpoint(left, right):
                statements += _endpoint(draft, stated, left, right, line, taken, defined)
            case _:
                statements += tree.expanded([statement], _ours)
    statements = _with_rates_as_variables(tree.translated(statements, _in_our_notation), taken)
    wanted = observed(wishes, list(stated), statements)
    draft.outputs = [stated.get(name, Output(name)) for name in wanted]
    names = [output.name for output in draft.outputs]
    table = data_columns(wishes, names)
    if recode := _codes(table, stated, wanted):
        draft.data["recode"] = recode
    given = {*declared, *(name for name in tree.assigned(statements) if name in table)}
    gaps = Gaps(statements, given, names)
    # In rxode2 too, a variable that no branch has assigned is not a number.
    defaults: dict[str, Node] = {n: "NaN" if n in gaps.partial else 0.0 for n in gaps.conditional}
    draft.statements = with_defaults(statements, defaults)
    split_by_occasion(draft, levels, table, taken)
    if "CENS" in table and table.lenient_numbers("CENS").any():
        draft.data["censored"], draft.likelihood = "likelihood", "laplace"
    if draft.blocks:
        draft.notes.append(
            f"The function names no method, so the likelihood is {draft.likelihood}."
        )
    draft.notes.append("Between two rows a covariate keeps the earlier row's value, as in rxode2.")
    return draft


def _states(statements: Sequence[Statement]) -> list[str]:
    """With those that linCmt() may add."""
    nodes = [node for s in tree.flattened(statements) for node in tree.nodes_in(s)]
    names = [name for node in nodes if tree.is_call(node, "d/dt") for name in tree.names(node)]
    return [*names, *["depot", "central"] * any(tree.is_call(node, "linCmt") for node in nodes)]


def _codes(
    table: Table, stated: Mapping[str, Output], wanted: Sequence[str]
) -> dict[str, dict[str, str]]:
    """What the data's DVID and CMT stand for, where that is not an output's name or position."""
    codes: dict[str, dict[str, str]] = {"DVID": {}, "CMT": {}}
    if len(stated) > 1 and list(wanted) != list(stated) and table.lenient_numbers("DVID").any():
        # DVID counts the function's endpoints, whichever of them are observed.
        codes["DVID"] = {str(n): output.name for n, output in enumerate(stated.values(), 1)}
    for column, meanings in codes.items():
        for name, output in stated.items():
            if name != output.name and name in table.column(column).texts:
                meanings[name] = output.name
    return {column: meanings for column, meanings in codes.items() if meanings}


def _endpoint(
    draft: Draft,
    stated: dict[str, Output],
    left: Node,
    right: Node,
    line: int,
    taken: set[str],
    defined: Collection[str],
) -> Iterator[Assign]:
    if tree.is_call(left, "linCmt"):
        yield Assign(prediction := tree.unique("conc", taken), left, line)
    elif isinstance(left, str):
        prediction = left
    else:
        raise RefusalError(line, f"the likelihood of {text_of(left)} is not supported.")
    output, sds = read_endpoint(prediction, right, line)
    if stated.setdefault(output.name, output) is not output:
        raise RefusalError(line, f"{output.name} has a residual model already.")
    if output.name != prediction:
        # The data's DVID or CMT holds this name, so the output has it too if it is free.
        if not NAME.fullmatch(output.name):
            output.name = tree.unique(f"{prediction}_observed", taken)
        elif output.name in defined:
            output.name = tree.unique(f"{output.name}_observed", taken)
        yield Assign(output.name, prediction, line)
    for value in draft.values:
        if value.name in sds:
            value.lower = max(value.lower, 0.0)


def _ours(statement: Statement) -> Iterator[Statement]:
    match statement:
        case Plain(Call("~", (left, right)), line) if is_endpoint(left, right):
            yield tree.refused("a residual model inside `if` is not supported", line)
        case Plain(Call("~", (left, right)), line, comment):
            yield Assign(left, right, line, comment)
        case Plain(Call("param" | "params")):
            pass  # it only orders the parameters
        case Plain(node, line) if node is not None and not tree.is_call(node, "cmt"):
            yield tree.refused(f"the statement {text_of(node)} is not supported", line)
        case _:
            yield statement


def _with_rates_as_variables(statements: list[Statement], taken: set[str]) -> list[Statement]:
    """rxode2 lets code read d/dt(x), as in `d/dt(x) <- d/dt(x) - k * x`."""
    read = [node for s in tree.flattened(statements) for node in tree.nodes(tree.read_by(s))]
    rates: dict[Node, str] = {
        node: tree.unique(f"{'_'.join(tree.names(node))}_rate", taken)
        for node in dict.fromkeys(node for node in read if tree.is_call(node, "d/dt"))
    }
    result: list[Statement] = []
    for statement in statements:
        for target in dict.fromkeys(each.target for each in tree.assignments([statement])):
            if isinstance(target, Call) and target in rates:  # the state keeps its number
                result.append(Plain(Call("cmt", target.arguments), statement.line))
        result += tree.translated([statement], lambda node: rates.get(node, node))
    return [*result, *(Assign(rate, name) for rate, name in rates.items())]


def _in_our_notation(node: Node) -> Node:
    match node:
        case Call("%in%", (member, Call("c", choices))) if choices:
            tests: list[Node] = [call("==", member, choice) for choice in choices]
            return reduce(lambda a, b: call("|", a, b), tests)
        case Call("Rx_pow" | "Rx_pow_di" | "R_pow" | "R_pow_di", (base, power)):
            return call("^", base, power)
    return node
