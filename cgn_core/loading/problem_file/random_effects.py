"""A problem file's model as a population's."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from cgn_core.files.documents import Document
from cgn_core.loading.problem_file.schema import ProblemSpec
from cgn_core.population import individuals
from cgn_core.population.covariance import Covariance
from cgn_core.population.individuals import Data
from cgn_core.population.jobs import Subjects
from cgn_core.population.likelihood import Population, PopulationNoise
from cgn_core.problems.noise import Noise
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.predictors import Compiled

_FINEST_STEP = 1e-4  # a mode is found to about 1e-6
# The first leaves an objective within 1e-4. Laplace's takes differences of the ODEs' sensitivities.
_RTOL, _LAPLACE_RTOL = 1e-5, 1e-8


def with_random_effects(
    spec: ProblemSpec, model: Compiled, noise: Noise, subjects: Sequence[str], document: Document
) -> tuple[Parameters, Population, Noise]:
    for name, output in spec.observe.items():
        if output.sd is None:
            cause = "a population problem needs the residual `sd`, such as `sd: sigma * conc`."
            raise document.error(("observe", name), cause)
    for index, block in enumerate(spec.random):
        if block.same and (not index or len(block.names) != len(spec.random[index - 1].names)):
            cause = "`same` needs a block before it with as many names."
            raise document.error(("random", index), cause)
    censored = noise.observations.censored != 0
    if "rtol" not in spec.ode.model_fields_set:
        rtol = _LAPLACE_RTOL if spec.likelihood == "laplace" else _RTOL
        options = model.simulator.options.model_copy(update={"rtol": rtol})
        model = replace(model, simulator=replace(model.simulator, options=options))
    schedule, covariance = model.simulator.schedule, Covariance.of(spec.random)
    order = schedule.observation_order
    data = Data(
        schedule.observation_starts,
        noise.observations.values[order],
        noise.target[order],
        np.array([individuals.ERROR_CODES[error] for error in noise.error[order]]),
        *(np.where(censored, end, np.nan)[order] for end in noise.interval),
    )
    population = Population(
        Subjects(model, covariance, spec.likelihood or "focei", data, tuple(subjects))
    )
    own = PopulationNoise(
        *(getattr(noise, part.name) for part in fields(noise)),
        order=order,
        starts=schedule.observation_starts,
        effects=len(covariance.names),
    )
    parameters = Parameters.from_specs(spec.parameters | covariance.specs)
    return replace(parameters, finest_step=_FINEST_STEP), population, own
