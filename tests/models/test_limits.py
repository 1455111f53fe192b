"""Formulas and XML that would overflow a stack or never finish are refused, with their place."""

import pytest
from sympy import Symbol

from cgn_core.errors import InputError
from cgn_core.models.equations import Equations
from cgn_core.models.expressions import ONE, rebuild
from cgn_core.models.sbml import SbmlReader, parse_sbml

X, A = "<ci>x</ci>", "<ci>a</ci>"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def apply(operator, *operands):
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def call(index, argument):
    return f"<apply><ci> f{index} </ci>{argument}</apply>"


def nested(operator, depth, beside=""):
    return f"<apply><{operator}/>" * depth + X + f"{beside}</apply>" * depth


def each(operator, count):
    return [apply(operator, X, f"<cn>{number + 2}</cn>") for number in range(count)]


def functions(count, body, first=None):
    """Each is `body` of the number of the one before. They are listed last first."""
    bodies = [first or apply("sin", A), *map(body, range(count - 1))]
    entries = [
        f'<functionDefinition id="f{index}">'
        + MATH.format(f"<lambda><bvar>{A}</bvar>{text}</lambda>")
        + "</functionDefinition>"
        for index, text in enumerate(bodies)
    ]
    return f"<listOfFunctionDefinitions>{''.join(entries[::-1])}</listOfFunctionDefinitions>"


def model(rate=X, above=""):
    """`above` is on line 2, and the rate of x on line 3."""
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">\n'
        f'<model>{above}<listOfParameters><parameter id="x" value="1" constant="false"/>\n'
        f'</listOfParameters><listOfRules><rateRule variable="x">{MATH.format(rate)}</rateRule>'
        "</listOfRules></model></sbml>"
    )


def level_1(formula):
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model><listOfRules>'
        f'<parameterRule name="x" formula="{formula}"/></listOfRules></model></sbml>'
    )


def rate_of(text):
    (rate,) = SbmlReader(parse_sbml(text, "m.xml"), {}, "m.xml").system().rates.values()
    return rate


DEEP = "<a>" * 10_000 + "</a>" * 10_000
REFUSED = {
    "deep": (lambda: model(nested("minus", 10_000)), "3: too many levels"),
    "long sum": (lambda: model(apply("plus", X * 200_000)), "3: too many terms"),
    "sum of sums": (lambda: model(nested("plus", 25, X * 8_000)), "3: too many terms in a sum"),
    "long product": (lambda: model(apply("times", *each("plus", 300))), "3: too many factors"),
    "long condition": (lambda: model(apply("and", *each("lt", 600))), "3: too many nested"),
    "many pieces": (
        lambda: model(
            f"<piecewise>{''.join(f'<piece>{X}{c}</piece>' for c in each('lt', 600))}</piecewise>"
        ),
        "3: too many nested",
    ),
    "annotation": (lambda: model(X, f"<annotation>{DEEP}</annotation>"), "2: too many levels"),
    "notes": (
        lambda: model(X, f"<notes>{MATH.format(nested('minus', 1_000))}</notes>"),
        "2: too many levels",
    ),
    "annotated formula": (
        lambda: model(f"<semantics>{X}<annotation-xml>{DEEP}</annotation-xml></semantics>"),
        "3: too many levels of nesting: 101",
    ),
    "level 1 sum": (lambda: level_1("x+" * 200_000 + "x"), "1: too many operators"),
    "level 1 signs": (lambda: level_1("-" * 200_000 + "x"), "1: too many operators"),
    "calls twice": (
        lambda: model(call(29, X), functions(30, lambda i: apply("plus", call(i, A) * 2))),
        "2: the function 'f15': too many terms",
    ),
    "uses its argument twice": (
        lambda: model(
            call(39, "<cn>3</cn>"), functions(40, lambda i: call(i, apply("times", A, A)))
        ),
        "2: the function 'f17': too many terms",
    ),
    "many calls": (
        lambda: model(
            apply("plus", call(9, X) * 1_000),
            functions(10, lambda i: apply("plus", call(i, A) * 2)),
        ),
        "3: too many terms with its functions",
    ),
    "deep once written out": (
        lambda: model(call(11, X), functions(12, lambda i: call(i, call(i, A)))),
        "3: too many nested",
    ),
    "recursion": (lambda: model(X, functions(1, str, call(0, A))), "2: .*'f0': it calls itself"),
    "free name": (lambda: model(call(0, X), functions(1, str, X)), "3: f0 uses x, which is none"),
    "wrong count": (lambda: model(apply("divide", X * 3)), "3: divide cannot take 3"),
    "cut short": (lambda: model()[:-9], "3: bad XML"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_sbml_beyond_a_limit_is_refused(case):
    text, message = REFUSED[case]
    with pytest.raises(InputError, match=rf"m\.xml, line {message}"):
        rate_of(text())


def test_long_sums_and_modest_functions_are_read():
    assert str(rate_of(model(apply("plus", X * 3_000)))) == "3000*x"
    assert str(rate_of(model(nested("plus", 1_500, X)))) == "1501*x"
    doubling = functions(6, lambda i: apply("plus", call(i, A) * 2), A)
    assert str(rate_of(model(call(5, X), doubling))) == "32*x"


@pytest.mark.parametrize(
    ("operands", "message"),
    [
        (["k +"] * 10_000, "terms in a sum"),
        (["1 *"] * 10_000, "terms in a product"),
        ([f"(k + {n}) *" for n in range(300)], "factors in a product"),
    ],
)
def test_equations_beyond_a_limit_are_refused(operands, message):
    with pytest.raises(InputError, match=f"p.yaml, line 7: too many {message}"):
        Equations(f"y = {' '.join(operands)} k", ["k"], "p.yaml", 7)


def test_writing_out_a_chain_of_rules_keeps_fractions_short():
    x = Symbol("x")
    value, expected = ONE / 7, 1 / 7
    for _ in range(60):
        value, expected = (
            rebuild(x * (1 - x), [3 * value, 1 - value]),
            3 * expected * (1 - expected),
        )
    assert float(value) == pytest.approx(expected)
