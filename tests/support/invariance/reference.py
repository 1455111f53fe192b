"""An independent check of the verdict `identifiable`, with NumPy and SciPy alone.

The verdict is false if a value well beyond one of its limits fits within the threshold. The check
profiles the family's careful closed form at two distances beyond each limit, and also looks there
for separate modes. Only the threshold's margin above the best fit is taken from the analysis.
A fit that it finds refutes the verdict; finding none does not prove it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr

from tests.support.invariance.comparison import agree
from tests.support.invariance.formulation import AXES, SD, evaluate
from tests.support.invariance.generator import predict

_FREE_STARTS, _PINNED_STARTS, _STEP = 32, 6, 1e-6
_ITERATIONS, _ITERATIONS_ON_THE_WAY = 30, 7
_FIRST_STRIDE, _GROWTH = 0.5, 1.5  # of the distance from a start, on the way to a checked value
_FIRST_DAMPING = 0.01
_DECADE = np.log(10)
# How far from zero fits may go on each axis, and the farthest value that is checked. A limit
# beyond that is taken for an artefact if that value fits.
_REACH = {"linear": np.inf, "log": 200 * _DECADE, "logit": 200 * _DECADE}
_FARTHEST = {"linear": np.inf, "log": 60 * _DECADE, "logit": 25.0}
_CLEARLY = 0.98  # of the margin: a profile that only grazes the threshold refutes nothing


class Refutation(NamedTuple):
    """A value beyond a limit, and how far above the best fit its objective is."""

    value: float
    excess: float


class Reference:
    """The original problem of a case without random effects, solved again."""

    def __init__(self, case):
        self._case, self._original = case, case.original
        rows = case.original.observations
        self._inputs = {**case.original.constants, **case.original.columns}
        self._transform = np.log if case.original.error == "log" else np.positive
        self._target = self._transform(rows["DV"].to_numpy())
        self._censored = (rows["CENS"] == 1).to_numpy() if "CENS" in rows else None
        self._scales = case.scales
        self._checked = []

    def refute(self, quantity, conclusion):
        """Return a fit beyond the limits of a quantity called identifiable, or None."""
        scale = self._scales[quantity]
        known = (
            found
            for name, earlier, found in self._checked
            if name == quantity and agree(earlier, conclusion, scale)
        )
        if not (found := next(known, None)):
            with np.errstate(all="ignore"):
                found = self._best_beyond(quantity, conclusion.limits)
            self._checked.append((quantity, conclusion, found))
        return found if found.excess < _CLEARLY * conclusion.margin else None

    def objective(self, values):
        """The objective at the parameters' values, up to a constant."""
        squares = (self._residuals(values) ** 2).sum(axis=-1)
        if self._original.sd != SD:
            return squares
        return self._with_sd(squares, values[SD])

    def _with_sd(self, squares, sd):
        return squares / sd**2 + 2 * len(self._target) * np.log(sd)

    def _profiled(self, squares):
        """The objective with an estimated sd at its best value."""
        if self._original.sd != SD:
            return squares
        return self._with_sd(squares, np.sqrt(squares / len(self._target)))

    def _residuals(self, values):
        """Terms whose squares sum to the objective, apart from an estimated sd."""
        columns = {name: np.asarray(value)[..., None] for name, value in values.items()}
        prediction = predict(self._case.family, self._inputs | columns)
        sd = self._original.sd if isinstance(self._original.sd, float) else 1.0
        terms = [(self._transform(prediction) - self._target) / sd]
        if self._censored is not None:
            terms[0] = np.where(self._censored, np.sqrt(-2 * log_ndtr(-terms[0])), terms[0])
        for name, parameter in self._original.parameters.items():
            if parameter.prior:
                to_axis, (median, spread) = AXES[parameter.scale][0], parameter.prior
                terms.append((to_axis(columns[name]) - to_axis(median)) / spread)
        return np.concatenate(terms, axis=-1)

    def _natural(self, names, z):
        """All quantities, from the axes of the parameters or with the derived one among them."""
        values = {name: AXES[self._scales[name]][1](z[..., i]) for i, name in enumerate(names)}
        for i, name in enumerate(names):
            if self._scales[name] == "logit":
                values[f"{name}_rest"] = expit(-z[..., i])
        derived = self._case.family.derived
        if derived.name in names:
            return values | {derived.replaces: evaluate(derived.inverse, self._inputs | values)}
        return values | {derived.name: evaluate(derived.expression, self._inputs | values)}

    def _on_axes(self, names, values):
        z = np.column_stack([AXES[self._scales[name]][0](values[name]) for name in names])
        farthest = np.array([_FARTHEST[self._scales[name]] for name in names])
        return np.nan_to_num(z).clip(-farthest, farthest)

    def _fit(self, names, z, iterations, pinned=None):
        """Minimise from each row of `z`, and return the rows and their sums of squares."""
        return _levenberg_marquardt(
            lambda z: self._residuals(self._natural(names, z)),
            z,
            free=np.array([name != pinned for name in names]),
            reach=np.array([_REACH[self._scales[name]] for name in names]),
            iterations=iterations,
        )

    def _profile(self, names, starts, quantity, targets):
        """Follow the valley from each start to its target, in growing steps.

        A jump straight to a distant target would land where the prediction no longer changes.
        """
        index, first = names.index(quantity), self._on_axes(names, starts)
        way = AXES[self._scales[quantity]][0](targets) - first[:, index]
        length = 4.0 if self._scales[quantity] == "linear" else max(abs(way).max(), 4.0)
        steps = int(np.log(length / _FIRST_STRIDE) / np.log(_GROWTH))
        z = before = self._fit(names, first, _ITERATIONS_ON_THE_WAY, quantity)[0]
        for share in _GROWTH ** np.arange(-steps, 1):
            z, before = z + _GROWTH * (z - before), z
            z[:, index] = first[:, index] + share * way
            iterations = _ITERATIONS if share == 1 else _ITERATIONS_ON_THE_WAY
            z, squares = self._fit(names, z, iterations, quantity)
        return squares

    @cached_property
    def _free_fits(self):
        """Local fits from starts in twice the ranges, the best first."""
        rng, starts = np.random.default_rng(self._case.seed), {}
        for name in self._case.family.parameters:
            to_axis, back = AXES[self._scales[name]]
            low, high = to_axis(self._original.parameters[name].range)
            drawn = back(low + (high - low) * rng.uniform(-0.5, 1.5, _FREE_STARTS))
            starts[name] = np.append(drawn, self._case.truth[name])
        names = list(starts)
        z, squares = self._fit(names, self._on_axes(names, starts), 2 * _ITERATIONS)
        return self._natural(names, z[np.argsort(squares)]), np.sort(squares)

    def _best_beyond(self, quantity, limits):
        scale, (fits, squares) = self._scales[quantity], self._free_fits
        probes = _probes(limits, scale)
        if quantity == SD:
            values, objective = probes, self._with_sd(squares[0], probes)
        else:
            derived, names = self._case.family.derived, list(self._case.family.parameters)
            if quantity == derived.name:
                names[names.index(derived.replaces)] = quantity
            # Fits of every rank, and the truth, as the best fit may be far along an asymptote.
            ranks = np.linspace(0, _FREE_STARTS * 0.8, _PINNED_STARTS).astype(int)
            truth = dict(self._case.truth)
            truth[derived.name] = evaluate(derived.expression, self._inputs | truth)
            starts = {
                name: np.tile(np.append(fits[name][ranks], truth[name]), len(probes))
                for name in names
            }
            targets = probes.repeat(_PINNED_STARTS + 1)
            pinned = self._profile(names, starts, quantity, targets)
            outside = (fits[quantity] < probes[1]) | (fits[quantity] > probes[2])
            values = np.append(targets, fits[quantity][outside])
            objective = self._profiled(np.append(pinned, squares[outside]))
        best = objective.argmin()
        return Refutation(float(values[best]), float(objective[best] - self._profiled(squares[0])))


def _probes(limits, scale):
    """Return four values in order: far and near below the lower limit, near and far above.

    Near is half the interval's width on the axis, and at most a decade. Far is three decades
    more, or on a linear scale a hundred times as far.
    """
    to_axis, back = AXES[scale]
    reach = _FARTHEST[scale]
    low, high = to_axis(np.array(limits)).clip(-reach, reach)
    near = (high - low) / 2 if scale == "linear" else min((high - low) / 2, _DECADE)
    far = 100 * near if scale == "linear" else near + 3 * _DECADE
    return back(np.array([low - far, low - near, high + near, high + far]).clip(-reach, reach))


def _levenberg_marquardt(residuals, z, free, reach, iterations):
    """Minimise a sum of squares from all rows of `z` at once. Return the rows and their sums."""

    def squares_at(z):
        squares = (residuals(z) ** 2).sum(axis=-1)
        return np.where(np.isnan(squares), np.inf, squares)

    z, steps = z.clip(-reach, reach), _STEP * np.eye(z.shape[1])[free]
    squares, damping = squares_at(z), np.full(len(z), _FIRST_DAMPING)
    for _ in range(iterations):
        here = residuals(z)
        jacobian = (residuals(z[:, None] + steps) - here[:, None]) / _STEP
        usable = (abs(jacobian) < 1e100).all(axis=(1, 2))
        jacobian[~usable], here[~usable] = 0, 0
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        along = np.einsum("spm,sm->sp", right, here) * singular / (singular**2 + damping[:, None])
        trial = z.copy()
        trial[:, free] -= np.einsum("sqp,sp->sq", left, along)
        trial = trial.clip(-reach, reach)
        trial_squares = squares_at(trial)
        better = trial_squares < squares
        z[better], squares[better] = trial[better], trial_squares[better]
        damping *= np.where(better, 0.2, 5)
    return z, squares
