"""Small, poorly determined problems with simulated data, each made from a seed alone."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.support.invariance.families import FAMILIES, Family
from tests.support.invariance.formulation import (
    AXES,
    EFFECT,
    SD,
    VARIANCE,
    Formulation,
    Parameter,
    substitute,
)

# Each family goes through these in turn. Censoring and a prior come with a known sd.
_KINDS = ("no sd", "known sd", "estimated sd", "no sd", "censored", "known sd", "prior")
_POPULATION, _POPULATION_EVERY = "random effect", 41
_SUBJECTS, _SAMPLES_EACH, _VARIANCE = 4, 3, 0.1
_TRUTH_SCATTER = 0.3  # on a log or logit axis
_HALF_RANGE = 2.3  # on the same axes
_NOISE = (0.06, 0.3)  # relative to the typical prediction


@dataclass(frozen=True)
class Case:
    seed: int
    family: Family
    kind: str
    truth: Mapping[str, float]
    original: Formulation

    @property
    def scales(self):
        """The scale of every quantity whose verdict is compared."""
        scales = {name: each.scale for name, each in self.original.parameters.items()}
        scales[self.family.derived.name] = self.family.derived.scale
        return scales | ({VARIANCE: "log"} if self.original.has_random_effect else {})


def family_of(seed):
    return list(FAMILIES.values())[seed % len(FAMILIES)]


def kind_of(seed):
    """Populations are rare, because they are costly."""
    if seed % _POPULATION_EVERY == _POPULATION_EVERY - 1:
        return _POPULATION
    return _KINDS[seed % len(_KINDS)]


def predict(family, values):
    """Evaluate the family's careful closed form, with those of the values that it takes."""
    names = inspect.signature(family.closed_form).parameters
    fractions = [name for name, each in family.parameters.items() if each.scale == "logit"]
    values = {f"{name}_rest": 1 - values[name] for name in fractions} | values
    return family.closed_form(**{name: values[name] for name in names})


def generate(seed):
    rng, family, kind = np.random.default_rng(seed), family_of(seed), kind_of(seed)
    truth, parameters = {}, {}
    for name, quantity in family.parameters.items():
        truth[name], parameters[name] = _draw_parameter(quantity, rng)
    constants = {name: float(each.typical) for name, each in family.constants.items()}
    equations = _statements(family.equations)

    # The prior or the random effect belongs to a parameter that every rewriting keeps.
    replaced = {family.derived.replaces, *family.intercepts}
    kept = [name for name in parameters if name not in replaced]
    if kind == _POPULATION:  # a fraction would not stay below 1
        kept = [name for name in kept if parameters[name].scale != "logit"]
    chosen = kept[rng.integers(len(kept))]
    rows = _design(family, kind, rng)
    values = constants | truth | {"t": rows.get("TIME"), "X": rows.get("X")}
    if kind == "prior":
        parameters[chosen] = _with_prior(parameters[chosen], truth[chosen], rng)
    if kind == _POPULATION:
        effects = rng.normal(0, np.sqrt(_VARIANCE), _SUBJECTS)
        values[chosen] = truth[chosen] * np.exp(effects[rows["ID"] - 1])
        equations = [substitute(line, {chosen: f"{chosen}_i"}) for line in equations]
        equations.insert(0, f"{chosen}_i = {chosen} * exp({EFFECT})")
        truth[VARIANCE] = _VARIANCE

    rows["DV"], sd = _with_noise(np.asarray(predict(family, values)), family.error, rng)
    if kind == "censored":
        limit = _rounded(rows["DV"].quantile(0.25))
        rows["CENS"], rows["DV"] = (rows["DV"] < limit).astype(int), rows["DV"].clip(lower=limit)
    if kind == "estimated sd":
        truth[SD], parameters[SD] = sd, Parameter((sd / 10, sd * 10), "log")
    original = Formulation(
        parameters=parameters,
        equations=equations,
        solution=_statements(family.solution or family.equations),
        constants=constants,
        derived={family.derived.name: family.derived.expression},
        data=_with_doses(rows, family),
        error=family.error,
        sd={"no sd": None, "estimated sd": SD}.get(kind, sd),
        has_random_effect=kind == _POPULATION,
    )
    return Case(seed, family, kind, truth, original)


def _statements(text):
    return [statement.strip() for statement in text.split(";")]


def _rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


def _draw_parameter(quantity, rng):
    """Draw a true value near the typical one, and a range that is not centred on it."""
    to_axis, back = AXES[quantity.scale]
    middle, half = to_axis(quantity.typical), quantity.spread or _HALF_RANGE
    truth = back(middle + rng.normal() * _TRUTH_SCATTER * half / _HALF_RANGE)
    low, high = (_rounded(back(middle + side * half * rng.uniform(0.6, 1.3))) for side in (-1, 1))
    return float(truth), Parameter((low, high), quantity.scale)


def _with_prior(parameter, truth, rng):
    to_axis, back = AXES[parameter.scale]
    sd = _rounded(np.ptp(to_axis(parameter.range)) * rng.uniform(0.05, 0.25))
    return parameter._replace(prior=(_rounded(back(to_axis(truth) + sd * rng.normal())), sd))


def _design(family, kind, rng):
    """Draw the samples. A population's subjects take turns at them, and at the arms."""
    first, last = family.samples
    subjects = _SUBJECTS if kind == _POPULATION else max(len(family.arms), 1)
    count = len(family.parameters) + int(rng.integers(3, 7))
    if kind == _POPULATION:
        count = _SUBJECTS * _SAMPLES_EACH
    spacing = np.geomspace if rng.random() < 0.5 else np.linspace
    samples = [_rounded(each) for each in spacing(first, last * rng.uniform(0.5, 1.3), count)]
    rows = pd.DataFrame({"ID": np.arange(count) % subjects + 1, family.along: samples})
    if family.arms:
        rows["X"] = np.array(family.arms, float)[(rows["ID"] - 1) % len(family.arms)]
    return rows.sort_values("ID", kind="stable", ignore_index=True)


def _with_noise(exact, error, rng):
    """Return simulated observations, and their sd."""
    size = np.exp(rng.uniform(*np.log(_NOISE)))
    sd = _rounded(size if error == "log" else size * abs(exact).mean())
    noise = sd * rng.standard_normal(len(exact))
    values = exact * np.exp(noise) if error == "log" else exact + noise
    return [_rounded(value, 5) for value in values], sd


def _with_doses(rows, family):
    if not family.dose_into:
        return rows
    amount = float(family.constants["DOSE"].typical)
    doses = pd.DataFrame(
        {"ID": rows["ID"].unique(), "TIME": 0.0, "AMT": amount, "CMT": family.dose_into}
    )
    return pd.concat([doses, rows]).sort_values("ID", kind="stable", ignore_index=True)
