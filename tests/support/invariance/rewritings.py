"""Other ways of writing a problem, each of them exactly the same statistical problem.

A rewriting takes a case and a random generator, and returns a formulation. Where it mixes
parameters, a new parameter's range is the smallest that holds the image of the old ranges.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.support.invariance.formulation import (
    EFFECT,
    SD,
    Counterpart,
    Parameter,
    evaluate,
    substitute,
)

_MOST_DECADES = 12  # by which a unit changes
_ORIGINS = (100.0, 1990.0, 2015.0)
# (to the new parameter, back as text, back as a function, natural logarithms in one unit)
_NATURAL = ("log({})", "exp({})", np.exp, 1.0)
_DECIMAL = ("log({}) / log(10)", "10^{}", partial(np.power, 10.0), np.log(10))
_LOG_ODDS = ("logit({})", "expit({})", expit, 1.0)


def logarithms(case, rng):
    """Estimate `lk` on a linear scale, with `exp(lk)`, `10^lk` or `expit(lk)` for `k`."""
    original = case.original
    is_decimal, is_inline = rng.random(2) < (0.3, 0.5)
    parameters, forward, counterparts, definitions = {}, {}, {}, {}
    for name, parameter in original.parameters.items():
        # nlmixr2 too leaves the residual sd on its own scale.
        if parameter.scale == "linear" or name == SD:
            parameters[name] = parameter
            continue
        logarithm = _DECIMAL if is_decimal else _NATURAL
        there, text, back, unit = _LOG_ODDS if parameter.scale == "logit" else logarithm
        new = f"l{name}"
        forward[new], definitions[name] = there.format(name), text.format(new)
        counterparts[name] = Counterpart(new, back)
        low, high = (evaluate(forward[new], {name: end}) for end in parameter.range)
        prior = parameter.prior and (
            evaluate(forward[new], {name: parameter.prior[0]}),
            parameter.prior[1] / unit,
        )
        parameters[new] = Parameter((low, high), "linear", prior)
    rewritten = _defining(original, definitions, is_inline or original.has_random_effect)
    return replace(
        rewritten,
        parameters=parameters,
        # A random effect joins its parameter's logarithm, as in `exp(lk + eta)`.
        equations=[_mu_referenced(line) for line in rewritten.equations],
        forward=forward,
        counterparts=counterparts,
        note=", ".join(f"{name} = {text}" for name, text in definitions.items()),
    )


def units(case, rng):
    """Measure time, dose and output in other units."""
    original, family = case.original, case.family
    decades = rng.integers(-_MOST_DECADES, _MOST_DECADES + 1, 3)
    base = {unit: 10.0 ** int(power) for unit, power in zip("TDY", decades, strict=True)}
    quantities = {**family.parameters, **family.constants, family.derived.name: family.derived}
    factors = {name: float(evaluate(each.unit, base)) for name, each in quantities.items()}
    factors[SD] = base["Y"] if original.error == "additive" else 1.0

    def converted(parameter, factor):
        low, high = parameter.range
        prior = parameter.prior and (
            parameter.prior[0] * factor,
            parameter.prior[1] * (factor if parameter.scale == "linear" else 1),
        )
        return Parameter((low * factor, high * factor), parameter.scale, prior)

    data = original.data.copy()
    for column, unit in {"TIME": "T", "X": "D", "AMT": "D", "DV": "Y"}.items():
        if column in data:
            data[column] *= base[unit]
    return replace(
        original,
        parameters={name: converted(p, factors[name]) for name, p in original.parameters.items()},
        constants={name: value * factors[name] for name, value in original.constants.items()},
        data=data,
        sd=original.sd * factors[SD] if isinstance(original.sd, float) else original.sd,
        forward={name: f"{name} * {factors[name]}" for name in original.parameters},
        counterparts={
            name: Counterpart(name, partial(np.multiply, 1 / factor))
            for name, factor in factors.items()
        },
        objective_factor=factors[SD] ** 2 if original.sd is None else 1.0,
        note="time x {T:g}, dose x {D:g}, output x {Y:g}".format(**base),
    )


def origin(case, rng):
    """Count time or the covariate from elsewhere, as in calendar years."""
    original, family = case.original, case.family
    shift, data = float(rng.choice(_ORIGINS)), original.data.copy()
    if family.solution and not family.dose_into:
        # Initial values hold at 0, or at an earlier first row. So the origin can only move back.
        starts = data.drop_duplicates("ID").filter(["ID", "X"]).assign(TIME=0.0, EVID=2)
        data = pd.concat([starts, data.assign(EVID=0)])
        shift, data = -shift, data.sort_values("ID", kind="stable", ignore_index=True)
    data[family.along] += shift
    shifted = replace(original, data=data, note=f"{family.along} {shift:+g}")
    if family.solution:  # the rates do not depend on time
        return shifted
    shifted = replace(shifted, constants={**original.constants, "ORIGIN": shift})
    # A random slope pivots about the origin, so there the intercept cannot take up the shift.
    if not family.intercepts or original.has_random_effect:
        variable = "t" if family.along == "TIME" else family.along
        replacements = {variable: f"{variable} - ORIGIN"}
        return replace(shifted, equations=[substitute(e, replacements) for e in original.equations])
    names = {name: f"{name}_at_0" for name in family.intercepts}
    inverses = {name: each.inverse for name, each in family.intercepts.items()}
    forward = {names[name]: each.expression for name, each in family.intercepts.items()}
    parameters = {names.get(name, name): each for name, each in original.parameters.items()}
    for name, expression in forward.items():
        parameters[name] = parameters[name]._replace(range=_image(expression, shifted))
    return replace(
        shifted,
        parameters=parameters,
        equations=[substitute(line, names) for line in original.equations],
        derived=inverses | {n: substitute(e, inverses) for n, e in original.derived.items()},
        forward=forward,
    )


def order(case, rng):
    """Shuffle the parameters, the equations and the observations."""
    original = case.original

    def shuffled(items):
        permutation = rng.permutation(len(items))
        unchanged = (permutation == np.arange(len(items))).all()
        return [items[index] for index in (permutation[::-1] if unchanged else permutation)]

    rows = original.data.iloc[shuffled(range(len(original.data)))]
    return replace(
        original,
        parameters=dict(shuffled(list(original.parameters.items()))),
        equations=shuffled(original.equations),
        data=pd.concat([rows[rows["DV"].isna()], rows[rows["DV"].notna()]]),  # doses stay first
    )


def derived(case, _rng):
    """Estimate the derived quantity, and derive the parameter that it replaces."""
    original, quantity = case.original, case.family.derived
    new = Parameter(_image(quantity.expression, original), quantity.scale)
    parameters = dict(
        (quantity.name, new) if name == quantity.replaces else (name, each)
        for name, each in original.parameters.items()
    )
    return replace(
        _defining(original, {quantity.replaces: quantity.inverse}, is_inline=True),
        parameters=parameters,
        derived={quantity.replaces: quantity.inverse},
        forward={quantity.name: quantity.expression},
        note=f"{quantity.name} for {quantity.replaces}",
    )


def black_box(case, _rng):
    """Give the model as a Python function, written as a textbook has it."""
    return replace(case.original, is_black_box=True)


def black_box_in_logarithms(case, rng):
    """Take the logarithms inside a Python function, where they cannot be recognised."""
    return replace(logarithms(case, rng), is_black_box=True)


REWRITINGS = {
    each.__name__: each
    for each in (logarithms, units, origin, order, derived, black_box, black_box_in_logarithms)
}


def rewritings_of(case):
    """Return every rewriting that applies to a case, by name."""
    original = case.original
    found = {
        name: rewriting(case, np.random.default_rng([case.seed, index + 1]))
        for index, (name, rewriting) in enumerate(REWRITINGS.items())
    }
    if all(each.scale == "linear" for name, each in original.parameters.items() if name != SD):
        del found["logarithms"], found["black_box_in_logarithms"]
    return {
        name: each
        for name, each in found.items()
        if not (each.is_black_box and original.has_random_effect)
    }


def _defining(formulation, definitions, is_inline):
    """Give former parameters their values, in lines of their own or wherever they are used."""
    lines = [f"{name} = {text}" for name, text in definitions.items()]
    inlined = [substitute(line, definitions) for line in formulation.equations]
    return replace(
        formulation,
        equations=inlined if is_inline else [*lines, *formulation.equations],
        solution=[*lines, *formulation.solution],
        derived={name: substitute(text, definitions) for name, text in formulation.derived.items()},
    )


def _mu_referenced(line):
    if " = exp(" not in line:
        return line
    return line.replace(f") * exp({EFFECT})", f" + {EFFECT})")


def _image(expression, formulation):
    """Find the range of an expression that is monotonic in each parameter."""
    ranges = [each.range for each in formulation.parameters.values()]
    corners = np.array(list(itertools.product(*ranges)))
    values = dict(zip(formulation.parameters, corners.T, strict=True))
    image = evaluate(expression, {**formulation.constants, **values})
    return float(image.min()), float(image.max())
