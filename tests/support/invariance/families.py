"""The models from which problems are drawn, each with a design that determines it poorly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.support.invariance import closed_forms


class Quantity(NamedTuple):
    """A typical value with its unit, an expression in the units T (time), D (dose), Y (output).

    The covariate X is measured in D. `spread` is half the range of a linear parameter.
    """

    typical: float
    unit: str
    scale: str = "log"
    spread: float = 0.0


class Derived(NamedTuple):
    """A quantity that can replace a parameter without changing which models are possible."""

    name: str
    expression: str
    unit: str
    replaces: str
    inverse: str  # gives the replaced parameter
    scale: str = "log"


class Intercept(NamedTuple):
    """A parameter that changes with the origin. Its new value's name ends in `_at_0`."""

    expression: str
    inverse: str


@dataclass(frozen=True)
class Family:
    """A model whose output is `y`. Statements are separated by semicolons."""

    closed_form: Callable
    equations: str
    parameters: Mapping[str, Quantity]
    derived: Derived
    samples: tuple[float, float]  # the first and the last, typically
    along: str = "TIME"  # the column that the samples differ in
    error: str = "additive"
    solution: str = ""  # of ODEs, as a textbook has it
    constants: Mapping[str, Quantity] = field(default_factory=dict)
    dose_into: str = ""  # the state that receives the constant DOSE
    arms: tuple[float, ...] = ()  # values of X, with a time course at each
    intercepts: Mapping[str, Intercept] = field(default_factory=dict)

    @property
    def name(self):
        return self.closed_form.__name__


def _linear(typical, unit, spread):
    return Quantity(typical, unit, "linear", spread)


_DOSE = {"DOSE": Quantity(100, "D")}
_RATE = "1 / T"

_CLOSED = [
    Family(
        closed_forms.emax,
        "y = E0 + Emax * X / (EC50 + X)",
        {"E0": _linear(5, "Y", 10), "Emax": Quantity(30, "Y"), "EC50": Quantity(20, "D")},
        Derived("gain", "Emax / EC50", "Y / D", "Emax", "gain * EC50"),
        samples=(0.5, 20),
        along="X",
    ),
    Family(
        closed_forms.hill,
        "y = Emax * X^hill / (EC50^hill + X^hill)",
        {"Emax": Quantity(50, "Y"), "EC50": Quantity(10, "D"), "hill": Quantity(2, "1")},
        Derived("EC60", "EC50 * 1.5^(1 / hill)", "D", "EC50", "EC60 / 1.5^(1 / hill)"),
        samples=(1, 25),
        along="X",
    ),
    Family(
        closed_forms.decay,
        "y = base + amp * exp(-k * t)",
        {"base": Quantity(2, "Y"), "amp": Quantity(10, "Y"), "k": Quantity(0.3, _RATE)},
        Derived("half_life", "log(2) / k", "T", "k", "log(2) / half_life"),
        samples=(0.25, 6),
    ),
    Family(
        closed_forms.biexponential,
        "y = A1 * exp(-k1 * t) + A2 * exp(-k2 * t)",
        {
            "A1": Quantity(20, "Y"),
            "k1": Quantity(1.5, _RATE),
            "A2": Quantity(4, "Y"),
            "k2": Quantity(0.1, _RATE),
        },
        Derived("AUC2", "A2 / k2", "Y * T", "A2", "AUC2 * k2"),
        samples=(0.2, 8),
        error="log",
    ),
    Family(
        closed_forms.saturation,
        "y = amp * (1 - exp(-k * t))",
        {"amp": Quantity(40, "Y"), "k": Quantity(0.06, _RATE)},
        Derived("v0", "amp * k", "Y / T", "amp", "v0 / k"),
        samples=(1, 8),
    ),
    Family(
        closed_forms.growth,
        "y = N0 * exp(r * t)",
        {"N0": Quantity(50, "Y"), "r": _linear(0.02, _RATE, 0.05)},
        Derived("forecast", "N0 * exp(r * AHEAD)", "Y", "N0", "forecast * exp(-r * AHEAD)"),
        samples=(1, 8),
        error="log",
        constants={"AHEAD": Quantity(20, "T")},
        intercepts={"N0": Intercept("N0 * exp(-r * ORIGIN)", "N0_at_0 * exp(r * ORIGIN)")},
    ),
    Family(
        closed_forms.line,
        "y = b0 + b1 * X",
        {"b0": _linear(10, "Y", 20), "b1": _linear(0.3, "Y / D", 2)},
        Derived("forecast", "b0 + b1 * AHEAD", "Y", "b0", "forecast - b1 * AHEAD", "linear"),
        samples=(1, 6),
        along="X",
        constants={"AHEAD": Quantity(20, "D")},
        intercepts={"b0": Intercept("b0 - b1 * ORIGIN", "b0_at_0 + b1 * ORIGIN")},
    ),
    Family(
        closed_forms.quadratic,
        "y = b0 + b1 * X + b2 * X^2",
        {
            "b0": _linear(10, "Y", 20),
            "b1": _linear(1, "Y / D", 5),
            "b2": _linear(0.2, "Y / D^2", 1),
        },
        Derived("trend", "b1 + 2 * b2 * AHEAD", "Y / D", "b1", "trend - 2 * b2 * AHEAD", "linear"),
        samples=(1, 6),
        along="X",
        constants={"AHEAD": Quantity(10, "D")},
        intercepts={
            "b0": Intercept(
                "b0 - b1 * ORIGIN + b2 * ORIGIN^2", "b0_at_0 + b1_at_0 * ORIGIN + b2 * ORIGIN^2"
            ),
            "b1": Intercept("b1 - 2 * b2 * ORIGIN", "b1_at_0 + 2 * b2 * ORIGIN"),
        },
    ),
    Family(
        closed_forms.fraction,
        "y = amp * (fr * exp(-k * t) + (1 - fr))",
        {"amp": Quantity(100, "Y"), "fr": Quantity(0.7, "1", "logit"), "k": Quantity(0.3, _RATE)},
        Derived("labile", "amp * fr", "Y", "amp", "labile / fr"),
        samples=(0.25, 7),
        error="log",
    ),
    Family(
        closed_forms.sigmoid,
        "y = Emax / (1 + exp(-(b0 + b1 * X)))",
        {"Emax": Quantity(80, "Y"), "b0": _linear(-2.5, "1", 3), "b1": _linear(0.3, "1 / D", 0.4)},
        Derived("log_odds", "b0 + b1 * AHEAD", "1", "b0", "log_odds - b1 * AHEAD", "linear"),
        samples=(1, 12),
        along="X",
        constants={"AHEAD": Quantity(6, "D")},
        intercepts={"b0": Intercept("b0 - b1 * ORIGIN", "b0_at_0 + b1 * ORIGIN")},
    ),
]

_ODES = [
    Family(
        closed_forms.michaelis_menten,
        "y = central / V; d/dt(central) = -Vmax * y / (Km + y)",
        {"Vmax": Quantity(25, "D / T"), "Km": Quantity(12, "Y"), "V": Quantity(10, "D / Y")},
        Derived("CLint", "Vmax / Km", "D / T / Y", "Vmax", "CLint * Km"),
        samples=(0.5, 10),
        error="log",
        solution="y = Km * wrightomega(log(DOSE / V / Km) + (DOSE - Vmax * t) / V / Km)",
        constants=_DOSE,
        dose_into="central",
    ),
    Family(
        closed_forms.absorption,
        "d/dt(gut) = -ka * gut; d/dt(central) = ka * gut - CL / V * central; y = central / V",
        {"ka": Quantity(1.5, _RATE), "CL": Quantity(3, "D / Y / T"), "V": Quantity(25, "D / Y")},
        Derived("ke", "CL / V", _RATE, "V", "CL / ke"),
        samples=(1, 10),
        error="log",
        solution="y = DOSE / V * ka / (ka - CL / V) * (exp(-CL / V * t) - exp(-ka * t))",
        constants=_DOSE,
        dose_into="gut",
    ),
    Family(
        closed_forms.bioavailability,
        "d/dt(central) = -CL / V * central; f(central) = Fa; y = central / V",
        {
            "Fa": Quantity(0.6, "1", "logit"),
            "CL": Quantity(2, "D / Y / T"),
            "V": Quantity(25, "D / Y"),
        },
        Derived("CL_F", "CL / Fa", "D / Y / T", "CL", "CL_F * Fa"),
        samples=(0.5, 8),
        error="log",
        solution="y = Fa * DOSE / V * exp(-CL / V * t)",
        constants=_DOSE,
        dose_into="central",
    ),
    Family(
        closed_forms.two_compartments,
        "d/dt(central) = -(k10 + k12) * central + k21 * tissue;"
        "d/dt(tissue) = k12 * central - k21 * tissue; y = central / V",
        {
            "k10": Quantity(0.3, _RATE),
            "k12": Quantity(0.6, _RATE),
            "k21": Quantity(0.3, _RATE),
            "V": Quantity(10, "D / Y"),
        },
        Derived("CL", "k10 * V", "D / Y / T", "k10", "CL / V"),
        samples=(0.25, 8),
        error="log",
        solution="total = k10 + k12 + k21; gap = sqrt(total^2 - 4 * k10 * k21);"
        "fast = (total + gap) / 2; slow = (total - gap) / 2;"
        "y = DOSE / V * ((fast - k21) * exp(-fast * t) + (k21 - slow) * exp(-slow * t)) / gap",
        constants=_DOSE,
        dose_into="central",
    ),
    Family(
        closed_forms.turnover,
        "d/dt(y) = kin * (1 - Imax * X / (IC50 + X)) - kout * y; y(0) = kin / kout",
        {
            "kin": Quantity(20, "Y / T"),
            "kout": Quantity(0.4, _RATE),
            "Imax": Quantity(0.7, "1", "logit"),
            "IC50": Quantity(4, "D"),
        },
        Derived("baseline", "kin / kout", "Y", "kin", "baseline * kout"),
        samples=(0.25, 8),
        error="log",
        solution="y = kin / kout * (1 - Imax * X / (IC50 + X) * (1 - exp(-kout * t)))",
        arms=(3, 15),
    ),
    Family(
        closed_forms.logistic_growth,
        "d/dt(y) = r * y * (1 - y / Nmax); y(0) = N0",
        {"N0": Quantity(2, "Y"), "r": Quantity(0.4, _RATE), "Nmax": Quantity(100, "Y")},
        Derived("doubling", "log(2) / r", "T", "r", "log(2) / doubling"),
        samples=(1, 8),
        error="log",
        solution="y = Nmax / (1 + (Nmax / N0 - 1) * exp(-r * t))",
    ),
    Family(
        closed_forms.regrowth,
        "d/dt(drug) = -KE * drug; drug(0) = 1; d/dt(y) = (r - kill * drug) * y; y(0) = N0",
        {"N0": Quantity(1000, "Y"), "r": Quantity(0.3, _RATE), "kill": Quantity(3, _RATE)},
        Derived("potency", "kill / r", "1", "kill", "potency * r"),
        samples=(4, 14),
        error="log",
        solution="y = N0 * exp(r * t - kill / KE * (1 - exp(-KE * t)))",
        constants={"KE": Quantity(0.6, _RATE)},
    ),
    Family(
        closed_forms.second_order,
        "d/dt(x) = -k * x^2; y = amp * (DOSE - x)",
        {"amp": Quantity(2, "Y / D"), "k": Quantity(4e-4, "1 / D / T")},
        Derived("gain", "amp * k", "Y / D^2 / T", "amp", "gain / k"),
        samples=(1, 8),
        solution="y = amp * (DOSE - DOSE / (1 + k * DOSE * t))",
        constants=_DOSE,
        dose_into="x",
    ),
]

FAMILIES = {family.name: family for family in _CLOSED + _ODES}
