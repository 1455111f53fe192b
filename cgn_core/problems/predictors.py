"""The kinds of model behind one interface: natural-scale points in, a `Simulation` out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cgn_core.arrays import Array, Floats, Ints
from cgn_core.models.outcomes import Simulation
from cgn_core.simulation.effort import Effort

if TYPE_CHECKING:  # a problem made from a function needs neither SymPy nor Numba
    from cgn_core.models.black_box import BlackBox
    from cgn_core.problems.noise import Noise
    from cgn_core.simulation.simulator import Simulator


class Labelled(NamedTuple):
    """An array with its dimensions' names, as xarray takes it."""

    dims: tuple[str, ...]
    data: Array


class Predictor:
    runs_user_code = False
    gains_from_bases = False  # whether `simulate_near` is any faster

    @property
    def has_jumps(self) -> bool:
        """Whether its objective jumps even when it is computed exactly."""
        return False

    @property
    def has_events(self) -> bool:
        """Whether its equations are known to reset a state when a condition is met."""
        return False

    def simulate(self, x: Floats, tolerance: float | None = None) -> Simulation:
        """`tolerance` replaces the ODEs' relative one."""
        raise NotImplementedError

    def simulate_near(self, x: Floats, bases: Floats, tolerance: float | None) -> Simulation:
        """For finite differences: each point is a tiny step from its base."""
        return self.simulate(x, tolerance)

    def details(self, x: Floats) -> dict[str, Labelled]:
        """What else is worth storing about a final cluster."""
        return {}

    def typical_misfits(self, x: Floats) -> Sequence[Callable[[Floats], Floats]]:
        """Of a population: cheap residuals of points, small where they predict much as `x` does."""
        raise NotImplementedError

    @property
    def compiled(self) -> "Compiled":
        """The model of one subject, where there are equations."""
        raise NotImplementedError

    def observing(self, compiled: "Compiled", noise: "Noise") -> tuple["Predictor", "Noise"]:
        """The same kind of model and of noise, for other subjects or values."""
        return compiled, noise

    @property
    def tolerance(self) -> float | None:
        """The ODEs' relative tolerance, 0 for a closed form, None if it is not known."""
        return None

    @property
    def exacting_tolerance(self) -> float | None:
        """For differences of the objective itself, if they need a tighter one than the default."""
        return None

    def with_constants(self, changes: Mapping[int, float]) -> "Predictor":
        """The same with other values at these positions among its constants."""
        return self

    def with_effort(self, effort: Effort) -> "Predictor":
        """The same, trying so hard where its ODEs are stuck."""
        return self

    def isolated(self) -> "Predictor":
        """The same, with the user's code kept out of this process."""
        return self


@dataclass(frozen=True)
class Compiled(Predictor):
    """A system whose inputs are the parameters and then `constants`; its columns: value, sd."""

    simulator: "Simulator"
    constants: Floats

    @property
    def compiled(self) -> "Compiled":
        return self

    @property
    def has_events(self) -> bool:
        return bool(len(self.simulator.program.event_rules))

    def inputs(self, x: Floats) -> Floats:
        return np.hstack([x, np.broadcast_to(self.constants, (len(x), len(self.constants)))])

    def simulate(self, x: Floats, tolerance: float | None = None) -> Simulation:
        simulator = self.simulator.with_tolerance(tolerance) if tolerance else self.simulator
        results, outcomes = simulator.simulate(self.inputs(x))
        prediction, *sd = np.ascontiguousarray(np.moveaxis(results, 2, 0))
        return Simulation(prediction, outcomes, sd[0] if sd else None)

    @property
    def tolerance(self) -> float:
        return self.simulator.options.rtol if self.simulator.program.layout.states else 0.0

    def with_constants(self, changes: Mapping[int, float]) -> "Compiled":
        constants = self.constants.copy()
        constants[list(changes)] = list(changes.values())
        return replace(self, constants=constants)

    def with_effort(self, effort: Effort) -> "Compiled":
        return replace(self, simulator=replace(self.simulator, effort=effort))


class Calls(NamedTuple):
    """For a black box that takes fixed parameters or an arm's too, or predicts further rows."""

    arguments: Ints  # (arms, the box's parameters): which parameter or constant each is given
    arm: Ints  # of each observation
    constants: Floats
    columns: Ints  # each observation's place among the box's predictions

    def simulate(self, box: "BlackBox", x: Floats) -> Simulation:
        """A finite difference in one arm's parameter leaves the other arms' calls the same."""
        inputs = np.hstack([x, np.tile(self.constants, (len(x), 1))])
        asked = inputs[:, self.arguments].reshape(-1, self.arguments.shape[1])
        distinct, which = np.unique(asked, axis=0, return_inverse=True)
        answers, which = box.simulate(distinct), which.reshape(len(x), len(self.arguments))
        prediction = answers.prediction[which[:, self.arm], self.columns]
        return Simulation(prediction, answers.cause[which].max(axis=1), messages=answers.messages)


@dataclass(frozen=True)
class Opaque(Predictor):
    """A black box. `sd` has one subject per observation, and the prediction as its first input."""

    box: "BlackBox"
    sd: Compiled | Floats | None = None
    calls: Calls | None = None
    rows: Ints | None = None  # those of its predictions that are observed, if not each once
    runs_user_code = True

    def simulate(self, x: Floats, tolerance: float | None = None) -> Simulation:
        simulation = self.calls.simulate(self.box, x) if self.calls else self.box.simulate(x)
        points, observations = simulation.prediction.shape
        if isinstance(self.sd, Compiled):
            rows = np.column_stack([simulation.prediction.ravel(), x.repeat(observations, axis=0)])
            subjects = np.tile(np.arange(observations), points)
            sd, _ = self.sd.simulator.simulate_jobs(
                self.sd.inputs(rows), np.arange(len(rows)), subjects
            )
            simulation.sd = sd.reshape(points, observations)
        elif self.sd is not None:
            simulation.sd = np.tile(self.sd, (points, 1))
        if self.rows is not None:
            simulation.prediction = simulation.prediction[:, self.rows]
            simulation.sd = None if simulation.sd is None else simulation.sd[:, self.rows]
        return simulation

    def isolated(self) -> "Opaque":
        from cgn_core.models.black_box import Command

        if isinstance(self.box.function, Command):
            return self
        return replace(self, box=replace(self.box, isolated=True))
