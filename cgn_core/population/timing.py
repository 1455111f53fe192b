"""Which random effects move something in time, such as a lag, an infusion's end or a phase.

The fit to a subject's data changes its course each time that such an event passes a sample, so the
subject may have a mode between any two samples.
"""

from collections.abc import Sequence

from sympy import Expr, Symbol

from cgn_core.models.expressions import TIME, Call, Dependence, operands, postorder
from cgn_core.models.system import System

_SWITCHES = ("lt", "le", "min", "max", "abs", "floor")
_PERIODIC = ("sin", "cos", "tan")


def timing_effects(
    system: System, outputs: Sequence[Sequence[Expr]], effects: Sequence[str]
) -> tuple[int, ...]:
    """Positions of the effects in a dose's timing, or in a switch, peak or oscillation in time."""
    definitions = system.definitions
    timings = [part for d in system.dosing.values() for part in (d.lag, d.rate, d.duration)]
    has_time = Dependence([TIME, *system.states], definitions)
    # Expressions that follow the clock, as opposed to the state or a curve such as a concentration.
    clocks: set[Expr] = {TIME}
    roots = [*system.expressions(), *(value for value, *_ in outputs)]
    for node in postorder(roots, lambda node: operands(node, definitions)):
        varying = [part for part in operands(node, definitions) if has_time(part)]
        if not varying or not clocks.issuperset(varying):
            continue
        name = node.name if isinstance(node, Call) else ""
        is_peak = node.is_Pow and node.exp == 2  # as in exp(-(t - peak)^2)
        if is_peak or name in (*_SWITCHES, *_PERIODIC):
            timings.append(node)
        if name in (*_SWITCHES, "ifelse") or node.is_Symbol or node.is_Add or node.is_Mul:
            clocks.add(node)
    return tuple(
        index
        for index, effect in enumerate(effects)
        if any(map(Dependence([Symbol(effect)], definitions), timings))
    )
