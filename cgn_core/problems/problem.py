"""The problem that solvers solve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cgn_core import limits
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data.reading import Reading
from cgn_core.data.schedule import Observations
from cgn_core.errors import InputError
from cgn_core.models.outcomes import EXPLANATIONS, Cause, Simulation
from cgn_core.problems.experiments import Experiment, Laboratory
from cgn_core.problems.functions import function_parts
from cgn_core.problems.noise import Noise, NoiseLevels, Resample, Terms, absolute_loss, squared_loss
from cgn_core.problems.parameters import Parameters
from cgn_core.problems.predictors import Compiled, Predictor
from cgn_core.problems.priors import Prior
from cgn_core.problems.scenarios import Scenario

if TYPE_CHECKING:  # a problem made from a function needs no SymPy
    from cgn_core.problems.symbolic import Symbolic

_COSTLY = 20_000  # predictions in one evaluation


@dataclass
class Evaluation:
    """Along the points. `Terms` explains the last three; a failed point's objective is inf."""

    objective: Floats
    prediction: Floats
    cause: Ints
    features: Floats
    weights: Floats
    residuals: Floats

    def __getitem__(self, rows: Any) -> "Evaluation":
        return Evaluation(*(getattr(self, part.name)[rows] for part in fields(self)))

    def __setitem__(self, rows: Any, other: "Evaluation") -> None:
        for part in fields(self):
            own, new = getattr(self, part.name), getattr(other, part.name)
            # The first release's checkpoints of a population have no features, and need none.
            if own.shape[1:] != (0,) and new.shape[-1:] != (0,):
                own[rows] = new

    def copy(self) -> "Evaluation":
        return self[np.arange(len(self.objective))]


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """Make one with `load_problem` or `Problem.from_function`.

    Public are `name`, `parameter_names`, `nominal`, `predict` and `objective`.
    """

    name: str
    parameters: Parameters
    model: Predictor
    noise: Noise
    fingerprint: str  # of all that decides a run's numbers
    description: str = ""
    path: Path | None = None
    sources: Mapping[str, str] = field(default_factory=dict)  # the digests of its files
    subject: str | None = None  # the one whose rows were kept
    constants: tuple[str, ...] = ()
    priors: Mapping[int, Prior] = field(default_factory=dict)
    tolerance: float | None = None  # the residuals' sd to assume where the data are fitted exactly
    constraints: Compiled | None = None
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    derived: Mapping[str, Compiled] = field(default_factory=dict)  # each predicts one number
    symbolic: "Symbolic | None" = None  # a black box has none
    reading: Reading = field(default_factory=Reading)  # `description.describe` completes it
    variant: Mapping[str, Any] = field(default_factory=dict)  # the keys laid over its file
    planned: bool = False  # whether its samples have no values yet
    candidates: Mapping[str, Experiment] = field(default_factory=dict)
    laboratory: Laboratory | None = None
    uses_values: bool = False  # whether its predictions or sds depend on the observed values
    cannot_simulate: str = ""  # why no other data can be simulated for it

    @classmethod
    def from_function(
        cls,
        f: Callable[[Floats], ArrayLike],
        target: ArrayLike,
        parameters: Mapping[str, Any],
        vectorized: bool = False,
        *,
        error: str = "additive",
        sd: ArrayLike | None = None,
        timeout: float | None = None,
        name: str | None = None,
    ) -> "Problem":
        """A black box: `f` takes the parameters as a 1-d array and returns one value per target.

        `parameters` maps names to ranges, or to entries as in a problem file. A `vectorized`
        function takes and returns one row per point. With a `timeout`, in seconds per call, `f`
        runs in a child process, as it always does on Dask workers.
        """
        return cls(
            **function_parts(
                f, target, parameters, vectorized, error=error, sd=sd, timeout=timeout, name=name
            )
        )

    def __repr__(self) -> str:
        sizes = f"{len(self.parameters)} parameters, {len(self.observations)} observations"
        return f"<Problem {self.name}: {sizes}>"

    @property
    def parameter_names(self) -> list[str]:
        return list(self.parameters.names)

    @property
    def nominal(self) -> Floats:
        return self.parameters.nominal.copy()

    def predict(self, x: ArrayLike) -> Floats:
        """(points, parameters) -> (points, observations), natural scales; a NaN row on failure."""
        simulation = self.simulate(self._as_points(x))
        failed = (simulation.cause != 0) | ~np.isfinite(simulation.prediction).all(axis=1)
        return np.where(failed[:, None], np.nan, simulation.prediction)

    def objective(self, x: ArrayLike) -> Floats:
        """(points, parameters) -> (points,); NaN on failure."""
        points = self._as_points(x)
        evaluation = self.score(points, self.simulate(points))
        return np.where(evaluation.cause != 0, np.nan, evaluation.objective)

    @property
    def observations(self) -> Observations:
        return self.noise.observations

    @property
    def place(self) -> str:
        return str(self.path or self.name)

    @property
    def is_sum_of_squares(self) -> bool:
        return self.noise.is_sum_of_squares and not self.priors

    @property
    def noise_levels(self) -> NoiseLevels | None:
        """The unknown sds by which residuals are weighed against priors or outputs with an `sd`."""
        groups = list(self.noise.own_levels.values())
        if self.priors and not self.noise.has_sd.any():
            groups = [np.arange(len(self.observations))]
        return NoiseLevels(groups, max(self.tolerance or 0.0, 1e-100)) if groups else None

    @property
    def profiles_noise_out(self) -> bool:
        return self.noise_levels is not None

    @property
    def estimates_noise(self) -> bool:
        """Whether the objective is a likelihood in which some sd is not fixed."""
        return self.profiles_noise_out or bool(self.noise.estimated.any())

    @property
    def is_costly(self) -> bool:
        """Whether evaluations are so slow that a search must be sparing. No clock decides it."""
        return self.noise.work > _COSTLY

    @property
    def exact_fit(self) -> float:
        """An objective at which predictions match to twelve digits, leaving nothing to gain."""
        if not self.is_sum_of_squares:
            return -np.inf
        return (
            0.0 if self.noise.has_sd.any() else 1e-24 * float(self.noise.target @ self.noise.target)
        )

    def objective_scale(self, objective: Floats) -> Floats:
        """What a change of objective is small against. A likelihood's own value says nothing."""
        return (
            objective if self.is_sum_of_squares else np.full_like(objective, len(self.observations))
        )

    def feasible(self, x: Floats) -> Mask:
        valid = np.asarray(np.isfinite(x).all(axis=1))
        if self.constraints is None:
            return valid
        return valid & (self.constraints.simulate(x).prediction[:, 0] > 0)

    def simulate(
        self, x: Floats, tolerance: float | None = None, bases: Floats | None = None
    ) -> Simulation:
        """The costly half of an evaluation, which workers do."""
        feasible = self.feasible(x)
        if bases is None:
            simulation = self.model.simulate(x[feasible], tolerance)
        else:
            simulation = self.model.simulate_near(x[feasible], bases[feasible], tolerance)
        if not feasible.all():
            refused = np.where(np.isfinite(x).all(axis=1), Cause.CONSTRAINT, Cause.NOT_FINITE)
            for name in ("prediction", "sd", "modes"):
                if (part := getattr(simulation, name)) is not None:
                    whole = np.full((len(x), *part.shape[1:]), np.nan)
                    whole[feasible] = part
                    setattr(simulation, name, whole)
            refused[feasible] = simulation.cause
            simulation.cause = refused
        return simulation

    def score(
        self, x: Floats, simulation: Simulation, resample: Resample | None = None
    ) -> Evaluation:
        """The cheap half."""
        if self.planned:
            raise InputError(
                f"{self.place}: a planned design has no values to fit. Simulate some with "
                "`replicates` in a study, or with `cgn.replicates`."
            )
        with np.errstate(all="ignore"):
            terms = self.data_terms(simulation, resample)
            if self.priors:
                terms = self._with_priors(terms, x)
        # Far below the largest double, so that squares of slopes cannot overflow either.
        sound = (abs(terms.objective) < 1e200) & np.isfinite(terms.weights).all(axis=1)
        cause = np.where((simulation.cause == 0) & ~sound, Cause.NOT_FINITE, simulation.cause)
        objective = np.where(cause == 0, terms.objective, np.inf)
        return Evaluation(objective, simulation.prediction, cause, *terms[1:])

    def data_terms(self, simulation: Simulation, resample: Resample | None = None) -> Terms:
        """Return the data's part of the objective, which the priors' penalties are added to."""
        if levels := self.noise_levels:
            return self.noise.terms(simulation.prediction, simulation.sd, resample, levels)
        return self.noise.score(simulation, resample)

    def residuals(self, simulation: Simulation) -> Floats:
        """Return (points, observations), in units of the sds unless no output has one."""
        difference = self.noise.on_error_scale(simulation.prediction) - self.noise.target
        if self.noise.own_levels and (levels := self.noise_levels):
            difference /= levels.best(difference)
        return difference if simulation.sd is None else difference / simulation.sd

    def explain_failure(self, simulation: Simulation, causes: Ints) -> str:
        """The commonest cause in words, and the observation at which it most often shows."""
        cause = Cause(int(np.bincount(causes[causes > 0]).argmax()))
        if cause in simulation.messages:
            return f"{EXPLANATIONS[cause]} ({simulation.messages[cause]})"
        # `causes` may be those of more points than the last simulation had.
        points = simulation.cause == (0 if cause == Cause.NOT_FINITE else cause)
        if cause == Cause.CONSTRAINT or not points.any():
            return EXPLANATIONS[cause]
        prediction, seen = simulation.prediction[points], self.observations
        sd = None if simulation.sd is None else simulation.sd[points]
        with np.errstate(all="ignore"):
            undefined = self.noise.undefined(prediction, sd)
        if sd is None and not undefined.any():  # a population keeps its sds to itself
            undefined = (prediction == 0) & (seen.censored == 0) & self.noise.estimated
        if not undefined.any():
            return EXPLANATIONS[cause]
        i = int(undefined.sum(axis=0).argmax())
        point = int(undefined[:, i].argmax())
        if cause != Cause.NOT_FINITE:
            return f"{EXPLANATIONS[cause]}. First in subject {seen.subject[i]}"
        return (
            f"{EXPLANATIONS[cause]}. First at {self.reading.place(i)} ({seen.output[i]}, subject "
            f"{seen.subject[i]}, time {seen.time[i]:g}), where the prediction is "
            f"{prediction[point, i]:g}" + ("" if sd is None else f" and the sd is {sd[point, i]:g}")
        )

    def _with_priors(self, terms: Terms, x: Floats) -> Terms:
        objective, columns = terms.objective, []
        for index, prior in self.priors.items():
            distance = prior.distance(np.ascontiguousarray(x[:, index]))
            loss = squared_loss(distance) if prior.family == "normal" else absolute_loss(distance)
            objective = objective + prior.penalty(distance)
            weight = np.sqrt(loss.curvature)
            columns.append((distance, weight, (loss.slope + prior.tilt()) / weight))
        added = np.moveaxis(np.array(columns), 0, 2)
        return Terms(objective, *(np.hstack(pair) for pair in zip(terms[1:], added, strict=True)))

    def _as_points(self, x: ArrayLike) -> Floats:
        try:
            points = np.atleast_2d(np.asarray(x, float))
        except (TypeError, ValueError):
            names = ", ".join(self.parameters.names)
            raise InputError(f"x must be rows of numbers, in the order {names}.") from None
        if points.ndim != 2 or points.shape[1] != len(self.parameters):
            raise InputError(
                f"x has shape {np.shape(x)}, but must be (points, {len(self.parameters)}) for the "
                f"parameters {', '.join(self.parameters.names)}."
            )
        self.check_size(len(points))
        return points

    def check_size(self, points: int) -> None:
        size = points * len(self.observations)
        limits.check(self.place, "points x observations", size, limits.POINTS_TIMES_OBSERVATIONS)


def refuse_other_than_problem(given: object, function: str) -> None:
    if not isinstance(given, Problem):
        raise InputError(
            f"{function}: `problem` must be what `load_problem` or `Problem.from_function` "
            f"returned, not a {type(given).__name__}."
        )
