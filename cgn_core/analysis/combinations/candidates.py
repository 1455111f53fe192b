"""Which forms are worth profiling: those that flat directions or the known fits leave constant."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm

import numpy as np
from scipy.linalg import null_space

from cgn_core.analysis.combinations.forms import Forms, oriented, products, shapes, simplicity
from cgn_core.analysis.findings import Finding
from cgn_core.analysis.functions.region import Region
from cgn_core.analysis.structure.flatness import FlatDirections
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.problems.acting_scales import back_transformed

_MUCH_NARROWER = 0.4  # a candidate's spread against its narrowest part's
# In decades. How far an open parameter happened to drift beyond this must decide nothing.
_OPEN_SPREAD = 3.0
_WIDEST_SUM, _LEAST_SHARE = 0.3, 0.4  # its decades; and what each term must make up in some fit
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

    def all(self) -> list[Forms]:
        """One form in each, the simplest first."""
        names, members = self._names, np.flatnonzero(self._members).tolist()
        if len(members) < 2:
            return []
        found = [
            oriented(names, forms[row : row + 1])
            for forms in [*shapes(members, len(names)), products(self._invariant_products())]
            for row in self._promising(forms)
        ]
        return sorted(found, key=lambda form: simplicity(names, form))

    def is_narrow(self, form: Forms, limits: Floats) -> bool:
        """Whether one candidate, with these limits, says more than its parts do."""
        return bool(self._structural(form)[0] or _spread(limits) < self._needed(form)[0])

    def _promising(self, forms: Forms) -> Ints:
        rows = np.flatnonzero((forms.uses & self._members).sum(axis=1) >= 2)
        if self._flat is not None and len(rows):
            rows = rows[~self._crossing(forms[rows])]
        few = self._x[np.linspace(0, len(self._x) - 1, _FIRST_LOOK).astype(int)]
        for x in (few, self._x):
            rows = rows[: None if x is few else 20 * _MOST_KEPT]
            if len(rows):
                own = forms[rows]
                widest = _MUCH_NARROWER * _OPEN_SPREAD if x is few else self._needed(own)
                rows = rows[(_spread(own.values(x)) < widest) | self._structural(own)]
        return rows[:_MOST_KEPT]

    def _needed(self, forms: Forms) -> Floats:
        """The parts of a product are its factors, and those of a sum its terms."""
        if forms.signs.shape[1] == 1:
            parts = np.where(forms.uses, _spread(self._x), np.inf).min(axis=1)
            return _MUCH_NARROWER * np.minimum(parts, _OPEN_SPREAD)
        # Nothing checks a sum's units, and among so many some would be narrow by chance.
        terms = forms.terms(self._x)
        shares = (abs(terms) / abs(terms).sum(axis=2, keepdims=True)).max(axis=0)
        parts = _spread(terms).min(axis=1) * (shares.min(axis=1) > _LEAST_SHARE)
        if abs(forms.powers).sum(axis=2).max() > 1:
            parts *= parts >= _OPEN_SPREAD
        return np.minimum(_MUCH_NARROWER * parts, _WIDEST_SUM)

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
