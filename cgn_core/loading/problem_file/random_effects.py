"""A problem file's model as a population's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sympy import Expr

from cgn_core.files.documents import Document
from cgn_core.loading.problem_file.schema import ProblemSpec
from cgn_core.models.system import System
from cgn_core.population.covariance import Covariance
from cgn_core.population.likelihood import Population, population_of
from cgn_core.population.timing import timing_effects
from cgn_core.problems.noise import Noise
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.predictors import Compiled

_FINEST_STEP = 1e-4  # a mode is found to about 1e-6
# The first leaves an objective within 1e-4. Laplace's takes differences of the ODEs' sensitivities.
_RTOL, _LAPLACE_RTOL = 1e-5, 1e-8


def check_random_effects(spec: ProblemSpec, document: Document) -> None:
    for name, output in spec.observe.items():
        if output.sd is None:
            cause = "a population problem needs the residual `sd`, such as `sd: sigma * conc`."
            raise document.error(("observe", name), cause)
    for index, block in enumerate(spec.random):
        if block.same and (not index or len(block.names) != len(spec.random[index - 1].names)):
            cause = "`same` needs a block before it with as many names."
            raise document.error(("random", index), cause)


def with_random_effects(
    spec: ProblemSpec,
    model: Compiled,
    noise: Noise,
    subjects: Sequence[str],
    fixed: Mapping[str, float],
    system: System,
    outputs: Sequence[Sequence[Expr]],
) -> tuple[Parameters, Population, Noise]:
    """`fixed` are entries of omega."""
    if "rtol" not in spec.ode.model_fields_set:
        rtol = _LAPLACE_RTOL if spec.likelihood == "laplace" else _RTOL
        options = model.simulator.options.model_copy(update={"rtol": rtol})
        model = replace(model, simulator=replace(model.simulator, options=options))
    covariance = Covariance.of(spec.random).fixing(fixed)
    timing = timing_effects(system, outputs, covariance.names)
    population, own = population_of(
        model, covariance, spec.likelihood or "focei", noise, tuple(subjects), timing
    )
    parameters = Parameters.from_specs(spec.parameters | covariance.specs)
    return replace(parameters, finest_step=_FINEST_STEP), population, own
