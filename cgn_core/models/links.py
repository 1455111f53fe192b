"""Find the parameters that act only through an exponential, as `lk` does in `k = exp(lk + eta)`."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from sympy import Add, Expr, Mul, Pow, Symbol

from cgn_core.models.expressions import Call, Definitions, as_float, operands, postorder

_BASES = (math.e, 10.0, 2.0)
_MULTIPLES = (1.0, 2.0, 0.5)  # a variance is the square of an sd
_CLOSE = 1e-3  # ln 10 is often written as 2.303

# For each symbol in which an expression is affine, its constant coefficient.
_Terms = Mapping[Symbol, float]


def find_links(
    roots: Iterable[Expr],
    definitions: Definitions,
    parameters: Sequence[Symbol],
    variables: Iterable[Symbol],
) -> dict[Symbol, tuple[str, float]]:
    """Return (scale, rate) for each parameter p that acts as exp(rate * p) or expit(rate * p).

    The scale is `log` or `logit`. A parameter that is subtracted from one of the `variables`, as
    t50 is in `expit(t - t50)`, has that variable's unit and is no logarithm.
    """
    roots, varying = list(roots), set(variables)
    terms: dict[Expr, _Terms] = {}
    users: dict[Expr, list[Expr]] = defaultdict(list)
    exponentials: dict[Symbol, dict[Expr, float]] = defaultdict(dict)
    otherwise: set[Symbol] = set()
    for node in postorder(roots, lambda node: operands(node, definitions)):
        parts = operands(node, definitions)
        terms[node] = own = _affine_terms(node, [terms[part] for part in parts])
        exponent, log_base = _as_exponential(node)
        for part in parts:
            users[part].append(node)
            if part == exponent:
                shifts = {-terms[part][symbol] for symbol in varying & terms[part].keys()}
                for symbol, coefficient in terms[part].items():
                    exponentials[symbol][node] = coefficient * log_base
                otherwise |= {symbol for symbol, own in terms[part].items() if own in shifts}
            else:
                otherwise |= terms[part].keys() - own.keys()
        if isinstance(node, Call) and node.name == "ifelse":
            otherwise |= terms[parts[0]].keys()
    for root in roots:
        otherwise |= terms[root].keys()
    linked = [symbol for symbol in parameters if symbol not in otherwise and exponentials[symbol]]
    # Terms that add up to one logit stand for odds ratios, as in a logistic regression.
    counts = Counter(node for symbol in linked for node in exponentials[symbol])
    odds = {node: counts[node] == 1 for node in counts if _is_odds(node, users, definitions)}
    links = {symbol: _link(exponentials[symbol], odds) for symbol in linked}
    return {symbol: link for symbol, link in links.items() if link}


def _affine_terms(node: Expr, parts: Sequence[_Terms]) -> _Terms:
    if node.is_Symbol:
        return parts[0] if parts else {node: 1.0}
    if isinstance(node, Add):
        total: dict[Symbol, float] = defaultdict(float)
        for part in parts:
            for symbol, coefficient in part.items():
                total[symbol] += coefficient
        return total
    if isinstance(node, Mul) and len(parts) == 2 and (factor := as_float(node.args[0])):
        return {symbol: factor * coefficient for symbol, coefficient in parts[1].items()}
    if isinstance(node, Call) and node.name == "ifelse":  # a parameter for each arm
        _, first, second = parts
        return {s: c for s, c in {**first, **second}.items() if first.get(s, c) == c}
    return {}


def _as_exponential(node: Expr) -> tuple[Expr | None, float]:
    """Return the exponent and the logarithm of the base, if the base is a positive number."""
    if isinstance(node, Call) and node.name == "exp":
        return node.arguments[0], 1.0
    if isinstance(node, Call) and node.name == "pow" and (as_float(node.arguments[0]) or 0) > 0:
        return node.arguments[1], math.log(node.arguments[0])
    return None, 0.0


def _link(rates: Mapping[Expr, float], odds: Mapping[Expr, bool]) -> tuple[str, float] | None:
    """`rates` has the parameter's coefficient in each exponential that it is in.

    `odds` has the exponentials of logits, and whether each holds one parameter alone.
    """
    for unit in map(math.log, _BASES):
        multiples = [abs(rate) / unit for rate in rates.values()]
        if not all(any(abs(own / m - 1) < _CLOSE for m in _MULTIPLES) for own in multiples):
            continue
        if unit == 1 and rates.keys() <= odds.keys():
            return "logit" if all(odds[node] for node in rates) else "log", 1.0
        return "log", math.copysign(unit, max(rates.values()))
    return None


def _is_odds(node: Expr, users: Mapping[Expr, Sequence[Expr]], definitions: Definitions) -> bool:
    """Whether an exponential E is used only in 1 / (1 + E) and E / (1 + E)."""

    def is_denominator(part: Expr) -> bool:
        return isinstance(part, Pow) and part.exp == -1 and part.base == 1 + node

    return all(
        _is_odds(user, users, definitions)
        if user in definitions
        else (user == 1 + node and all(map(is_denominator, users[user])))
        or (isinstance(user, Mul) and any(map(is_denominator, user.args)))
        for user in users[node]
    ) and bool(users[node])
