"""$PKMODEL, whose closed forms become differential equations."""

from collections.abc import Sequence

from cgn_core.loading.importing import tree
from cgn_core.loading.importing.compartments import SHAPES, equations_of, flows_of
from cgn_core.loading.importing.notation import text_of, value_of
from cgn_core.loading.importing.tree import Call, RefusalError, Statement, Text
from cgn_core.loading.mrgsolve.blocks import Section


def closed_form(section: Section) -> tuple[int, int, list[str]]:
    """The ADVAN and TRANS of $PKMODEL, and the compartments that it names."""
    names: list[str] = []
    numbers = {"ncmt": 1, "depot": 0, "advan": 0, "trans": 2}
    for node, line in section.expressions():
        match node:
            case Call("=", ("cmt", value)):
                texts = [part.text for part in tree.nodes(value) if isinstance(part, Text)]
                names = " ".join(texts).replace(",", " ").split()
            case Call("=", (str(key), value)) if key in numbers:
                numbers[key] = int(value_of(value, line))
            case _:
                raise RefusalError(line, f"{text_of(node)} in $PKMODEL is not supported.")
    outer = (len(names) - numbers["depot"] if names else numbers["ncmt"]) - 1
    shaped = [advan for advan, shape in SHAPES.items() if shape == (numbers["depot"], outer)]
    advan = numbers["advan"] or (shaped or [0])[0]
    if advan not in SHAPES or numbers["trans"] not in (2, 4, 11):
        raise RefusalError(section.line, "this form of $PKMODEL is not supported.")
    return advan, numbers["trans"], names


def closed_form_rates(section: Section, states: Sequence[str]) -> list[Statement]:
    advan, trans, _ = closed_form(section)
    if len(states) != sum(SHAPES[advan]) + 1:
        raise RefusalError(section.line, "$PKMODEL does not fit the compartments.")
    flows = flows_of(advan, 4 if SHAPES[advan][1] else 2) or []
    names = {name: name + "i" * (trans == 11) for f in flows for name in tree.names(f.constant)}
    return tree.renamed(equations_of(flows, states, section.line), names)
