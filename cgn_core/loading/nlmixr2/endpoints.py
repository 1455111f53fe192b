"""Lines such as `cp ~ add(a) + prop(b)`."""

import re

from cgn_core.loading.importing.algebra import total
from cgn_core.loading.importing.draft import Output
from cgn_core.loading.importing.notation import text_of
from cgn_core.loading.importing.tree import Call, Node, RefusalError, call, terms

# With any of these on its right, `~` gives a distribution. Otherwise it only assigns.
_DISTRIBUTIONS = re.compile(
    r"add|(prop|pow)[TF]?|d?l(og)?n(orm)?|(logit|probit)Norm|boxCox|yeoJohnson|tbs(Yj)?"
    r"|comb(ined)?[12]|c|ordinal"
    r"|d?(norm|t|cauchy|pois|n?binom(ial)?(Mu)?|bern|beta|chisq|f|geom|hyper|unif|weibull)"
    r"|dexp|dgamma"
)


def is_endpoint(left: Node, right: Node) -> bool:
    if isinstance(left, Call) and left.name == "ll":
        return True
    first = terms(terms(right, "|")[0])[0]
    if not isinstance(first, Call) or (first.name == "pow" and isinstance(left, Call)):
        return False
    return bool(_DISTRIBUTIONS.fullmatch(first.name))


def read_endpoint(prediction: str, right: Node, line: int) -> tuple[Output, list[Node]]:
    """The output, and what stands for a standard deviation or a variance in it."""
    right, *condition = terms(right, "|")
    output = Output(text_of(condition[0]).strip('"') if condition else prediction)
    parts: dict[str, Node] = {}
    sds, summed = [], False
    in_variances = call("var") in terms(right)
    for term in terms(right):
        read = term
        if isinstance(term, Call) and term.arguments:
            sds.append(size := term.arguments[0])
            if in_variances and size != "NA":
                read = call(term.name, call("sqrt", size), *term.arguments[1:])
        match read:
            case Call("add" | "norm" | "dnorm", (sd,)):
                kind, part = "constant", sd
            case Call("lnorm" | "dlnorm" | "logn" | "dlogn", (sd,)) if sd != "NA":
                kind, part, output.error = "constant", sd, "log"
            case Call("prop" | "propT", (sd,)):
                kind, part = "growing", call("*", sd, prediction)
            case Call("propF", (sd, scale)):
                kind, part = "growing", call("*", sd, scale)
            case Call("pow" | "powT", (sd, power)):
                kind, part = "growing", call("*", sd, call("^", call("abs", prediction), power))
            case Call("powF", (sd, power, scale)):
                kind, part = "growing", call("*", sd, call("^", call("abs", scale), power))
            case Call("combined1" | "combined2" | "comb1" | "comb2" | "dnorm" | "var" as name, ()):
                summed |= name.endswith("1")
                continue
            case _:
                raise RefusalError(line, f"the residual model {text_of(term)} is not supported.")
        if kind in parts or (parts and output.error == "log"):
            raise RefusalError(line, f"the residual model {text_of(right)} is not supported.")
        parts[kind] = part
    if summed or len(parts) == 1:
        output.sd = total([p if k == "constant" else call("abs", p) for k, p in parts.items()])
    else:
        output.sd = call("sqrt", total([call("^", part, 2.0) for part in parts.values()]))
    return output, sds
