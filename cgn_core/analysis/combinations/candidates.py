"""Which forms are worth profiling: those that flat directions or the known fits leave constant."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm

import numpy as np
from scipy.linalg import null_space

from cgn_core.analysis.combinations.forms import (
    Forms,
    oriented,
    products,
    shapes,
    simplicity,
    variance_sums,
)
from cgn_core.analysis.findings import Finding
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.structure.flatness import FlatDirections
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.acting_scales import back_transformed

_MUCH_NARROWER = 0.4  # a candidate's spread against its narrowest part's
# In decades. How far an open parameter happened to drift beyond this must decide nothing.
_OPEN_SPREAD = 3.0
_WIDEST_SUM, _LEAST_SHARE = 0.3, 0.4  # its decades; and what each term must make up in some fit
_CANCELLING = 0.1  # a difference's range against its narrowest term's, as it may cross zero
_AS_GOOD = 0.01  # as the best fit, in margins of the threshold
_FIRST_LOOK = 12  # fits, which already rule out nearly every form
_MOST_KEPT = 300  # of one shape
_HIGHEST_POWER = 4


class Candidates:
    def __init__(
        self, region: Region, findings: Sequence[Finding], flat: FlatDirections | None
    ) -> None:
        self._names = region.refiner.problem.parameters.names
        self._parameters = parameters = back_transformed(region.refiner.problem.parameters)
        self._flat = flat if flat is not None and flat.count else None
        self._x = parameters.to_natural(region.fits.z)
        loose = np.array([finding.verdict != "identifiable" for finding in findings])
        usable = (self._x != 0).all(axis=0) & (np.array(parameters.scales) != "correlation")
        self._members = loose & usable
        self._x = np.where(self._x == 0, 1e-300, self._x)
        excess = region.fits.objective - region.fits.objective[0]
        self._is_best = excess <= _AS_GOOD * region.profiling.levels.margin
        self._variances = _leave_predictions(region, self._members)

    def all(self) -> list[Forms]:
        """One form in each, the simplest first."""
        names, members = self._names, np.flatnonzero(self._members).tolist()
        if len(members) < 2:
            return []
        found = [
            form
            for forms in [*shapes(members, len(names)), products(self._invariant_products())]
            for form in self._promising(forms[~self._sums_variances(forms)])
        ]
        return sorted(
            (oriented(names, form) for form in [*found, *self._variance_sums()]),
            key=lambda form: simplicity(names, form),
        )

    def is_narrow(self, form: Forms, limits: Floats) -> bool:
        """Whether one candidate, with these limits, says more than its parts do."""
        return bool(self._is_narrow(form, limits[:, None], self._needed(form))[0])

    def _variance_sums(self) -> list[Forms]:
        """Whether a term is an sd or a variance shows in which sum the best fits leave constant."""
        members = np.flatnonzero(self._variances).tolist()
        steadiest: dict[bytes, Forms] = {}
        found = [
            form
            for forms in variance_sums(members, len(self._names))
            for form in self._promising(forms)
        ]
        for form in sorted(found, key=lambda form: _spread(form.values(self._x[self._is_best]))[0]):
            steadiest.setdefault(form.uses.tobytes(), form)
        return list(steadiest.values())

    def _sums_variances(self, forms: Forms) -> Mask:
        is_plain_sum = ((forms.powers > 0).sum(axis=2) == 1) & (forms.powers >= 0).all(axis=2)
        return (
            (is_plain_sum & (forms.signs > 0)).all(axis=1)
            & (forms.signs.shape[1] > 1)
            & ~(forms.uses & ~self._variances).any(axis=1)
        )

    def _promising(self, forms: Forms) -> list[Forms]:
        rows = np.flatnonzero((forms.uses & self._members).sum(axis=1) >= 2)
        if self._flat is not None and len(rows):
            rows = rows[~self._crossing(forms[rows])]
        few = self._x[np.linspace(0, len(self._x) - 1, _FIRST_LOOK).astype(int)]
        for x in (few, self._x):
            rows = rows[: None if x is few else 20 * _MOST_KEPT]
            if len(rows):
                own = forms[rows]
                widest = _MUCH_NARROWER * _OPEN_SPREAD if x is few else self._needed(own)
                rows = rows[self._is_narrow(own, own.values(x), widest)]
        return [forms[row : row + 1] for row in rows[:_MOST_KEPT]]

    def _is_narrow(self, forms: Forms, values: Floats, widest: Floats | float) -> Mask:
        narrow = (_spread(values) < widest) | self._structural(forms)
        rows = np.flatnonzero((forms.signs < 0).any(axis=1))
        if len(rows):
            parts = np.ptp(self._x, axis=0)[forms.powers[rows].argmax(axis=2)].min(axis=1)
            narrow[rows] |= np.ptp(values[:, rows], axis=0) < _CANCELLING * parts
        return narrow

    def _needed(self, forms: Forms) -> Floats:
        """The parts of a product are its factors, and those of a sum its terms."""
        if forms.signs.shape[1] == 1:
            parts = np.where(forms.uses, _spread(self._x), np.inf).min(axis=1)
            return _MUCH_NARROWER * np.minimum(parts, _OPEN_SPREAD)
        # Nothing checks a sum's units, and among so many some would be narrow by chance.
        terms = forms.terms(self._x)
        shares = (abs(terms) / abs(terms).sum(axis=2, keepdims=True)).max(axis=0)
        parts = _spread(terms).min(axis=1) * (shares.min(axis=1) > _LEAST_SHARE)
        has_products = abs(forms.powers).sum(axis=2).max(axis=1) > 1
        general = np.where(has_products & (parts < _OPEN_SPREAD), 0, _WIDEST_SUM)
        # Variances do share a unit, and few subjects leave even their sum wide.
        widest = np.where(self._sums_variances(forms), _MUCH_NARROWER * _OPEN_SPREAD, general)
        return np.minimum(_MUCH_NARROWER * parts, widest)

    def _structural(self, forms: Forms) -> Mask:
        """For forms that the flat directions leave constant: whether they change its parts."""
        if self._flat is None:
            return np.zeros(len(forms), bool)
        moved = np.pad(self._flat.moved, (0, len(self._members) - len(self._flat.moved)))
        if forms.signs.shape[1] == 1:
            # Its other factors would have to be determined, and then could be divided out.
            return (forms.uses & ~moved).sum(axis=1) == 0
        return (~self._crossing(forms.each_term())).reshape(forms.signs.shape).sum(axis=1) == 0

    def _crossing(self, forms: Forms) -> Mask:
        assert self._flat is not None
        parameters = self._parameters
        return self._flat.crossing(
            lambda z: forms.gradients(parameters.to_natural(z)) * parameters.stretch(z)
        )

    def _invariant_products(self) -> Ints:
        """Of any length, from the flat directions: a basis of the powers that they all allow."""
        parameters, size = self._parameters, len(self._members)
        if self._flat is None:
            return np.zeros((0, size), int)
        moved = np.flatnonzero(self._flat.moved)
        relative = [
            each.flattest(self._flat.count)
            * each.scales
            * (parameters.stretch(each.z) / parameters.to_natural(each.z))[moved]
            for each in self._flat.points
        ]
        found = []
        for row in _echelon(null_space(np.vstack(relative), rcond=1e-5).T):
            fractions = [Fraction(value).limit_denominator(_HIGHEST_POWER) for value in row]
            whole = row * lcm(*(fraction.denominator for fraction in fractions))
            if abs(whole).max() < _HIGHEST_POWER + 0.5:
                found.append(np.eye(size, dtype=int)[moved].T @ whole.round().astype(int))
        return np.array(found, int).reshape(-1, size)


def _leave_predictions(region: Region, members: Mask) -> Mask:
    """Which members set only the scatter about the predictions, as sds and omega do."""
    problem, z = region.refiner.problem, region.fits.z
    found = np.zeros(len(members), bool)
    if members.sum() < 2 or (problem.noise.is_independent and not problem.estimates_noise):
        return found
    # Each at both of its extremes, as it may have no effect near one of them.
    own = np.eye(len(members), dtype=bool)[members]
    moved = np.vstack([np.where(own, end, z[0]) for end in (z.min(axis=0), z.max(axis=0))])
    low, high = np.split(region.refiner.evaluate(moved).prediction, 2)
    found[members] = np.isclose(low, high, rtol=problem.model.tolerance or 0, atol=0).all(axis=1)
    return found


def _spread(values: Floats) -> Floats:
    """Along the first axis, in decades; infinite across zero."""
    low, high = values.min(axis=0), values.max(axis=0)
    return np.where(np.sign(low) == np.sign(high), abs(np.log10(high / low)), np.inf)


def _echelon(rows: Floats) -> Floats:
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if done < len(rows) and abs(rows[done:, column]).max() > 1e-3:
            pivot = done + int(abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            lead = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], lead)
            rows[done], done = lead, done + 1
    return rows
