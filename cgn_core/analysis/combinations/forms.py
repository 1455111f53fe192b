"""The forms that a combination may take, and how they are written."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats, Ints, Mask

_MOST_TRIED = 60_000  # of one shape
# What pharmacologists write below the line, most surely last: CL / V, Vmax / Km, V / F.
_DENOMINATORS = (r"v[cp\d]?(_.*)?", r"(k_?[mdi]|[ei][cd]50)(_.*|\d)?", r"f\d?|f_.*|fa(fg)?|bio.*")


@dataclass(frozen=True)
class Forms:
    """Many sums of products, all with the same number of terms."""

    signs: Ints  # (forms, terms)
    powers: Ints  # (forms, terms, parameters)

    def __len__(self) -> int:
        return len(self.signs)

    def __getitem__(self, rows: Ints | Mask | slice) -> "Forms":
        return Forms(self.signs[rows], self.powers[rows])

    @property
    def uses(self) -> Mask:
        """(forms, parameters)"""
        return (self.powers != 0).any(axis=1)

    def terms(self, x: Floats) -> Floats:
        """(points, forms, terms)"""
        powers = self.powers.reshape(-1, x.shape[1]).T.astype(float)
        size = np.exp(np.log(np.maximum(abs(x), 1e-300)) @ powers)
        if (x < 0).any():
            size *= 1 - 2 * ((x < 0) @ powers % 2)
        return size.reshape(len(x), *self.signs.shape) * self.signs

    def values(self, x: Floats) -> Floats:
        return self.terms(x).sum(axis=2)

    def gradients(self, x: Floats) -> Floats:
        """(forms, parameters), at one point."""
        return (self.terms(x[None])[0, :, :, None] * self.powers).sum(axis=1) / x

    def each_term(self) -> "Forms":
        return Forms(self.signs.reshape(-1, 1), self.powers.reshape(-1, 1, self.powers.shape[2]))


def products(powers: Ints) -> Forms:
    return Forms(np.ones((len(powers), 1), np.int8), powers[:, None])


def _placed(members: Sequence[int], size: int, patterns: Sequence[Sequence[int]]) -> Ints:
    """Each pattern of powers on each choice of members, or nothing if those are too many."""
    count = len(patterns[0])
    if not 0 < math.comb(len(members), count) * len(patterns) <= _MOST_TRIED:
        return np.zeros((0, size), np.int8)
    chosen = np.array(list(itertools.combinations(members, count)))
    return (np.array(patterns, np.int8) @ np.eye(size, dtype=np.int8)[chosen]).reshape(-1, size)


def _pairs(terms: Ints, signs: Sequence[int]) -> Iterator[Forms]:
    if math.comb(len(terms), 2) <= _MOST_TRIED:
        powers = terms[np.column_stack(np.triu_indices(len(terms), 1))]
        for sign in signs:
            yield Forms(np.tile([1, sign], (len(powers), 1)), powers)


def shapes(members: Sequence[int], size: int) -> Iterator[Forms]:
    """Products of two to four members, sums and differences, and sums of two small products."""
    for count in (2, 3, 4):
        patterns = itertools.product((1, -1, 2, -2) if count <= 3 else (1, -1), repeat=count)
        yield products(_placed(members, size, [p for p in patterns if p[0] > 0 and 1 in np.abs(p)]))
    single = np.eye(size, dtype=np.int8)
    for count in range(3, 7):
        used = np.nonzero(_placed(members, size, [[1] * count]))[1].reshape(-1, count)
        signed = count <= 4 and len(used) << count - 1 <= _MOST_TRIED
        for signs in itertools.product((1, -1) if signed else (1,), repeat=count - 1):
            yield Forms(np.tile([1, *signs], (len(used), 1)), single[used])
    yield from _pairs(single[list(members)], (1, -1))
    # A determined parameter cannot be divided out of one term, so here all may take part.
    small = [
        _placed(range(size), size, patterns) for patterns in ([[2]], [[1, 1], [1, -1], [-1, 1]])
    ]
    for forms in _pairs(np.vstack([single, *small]), (1,)):
        shared = (forms.powers[:, 0] == forms.powers[:, 1]) & (forms.powers[:, 0] != 0)
        outside = np.delete(shared, list(members), axis=1).any(axis=1)
        yield forms[(abs(forms.powers).sum(axis=(1, 2)) > 2) & ~outside]


def variance_sums(members: Sequence[int], size: int) -> Iterator[Forms]:
    """Sums of two to four members, each of which may be a variance or an sd."""
    for count in (2, 3, 4):
        used = np.nonzero(_placed(members, size, [[1] * count]))[1].reshape(-1, count)
        for powers in itertools.product((1, 2), repeat=count):
            terms = np.eye(size, dtype=np.int8)[used] * np.array(powers, np.int8)[:, None]
            yield Forms(np.ones(used.shape, np.int8), terms)


def _rank_below(name: str) -> int:
    matches = [rank for rank, form in enumerate(_DENOMINATORS) if re.fullmatch(form, name, re.I)]
    return max(matches, default=-1)


def oriented(names: Sequence[str], form: Forms) -> Forms:
    """A form as it is usually written: a product or its reciprocal, a sum before a difference."""
    if form.signs.shape[1] > 1:
        order = np.argsort(-form.signs[0], kind="stable")
        return Forms(form.signs[:, order], form.powers[:, order])
    powers = form.powers[0, 0]
    lowest = max(
        np.flatnonzero(powers).tolist(), key=lambda index: (_rank_below(names[index]), index)
    )
    usual = _rank_below(names[lowest]) >= 0 or not powers.sum()
    turned = powers[lowest] > 0 if usual else powers.sum() < 0
    if not ((turned and powers.min() < 0) or powers.max() <= 0):
        return form
    return Forms(form.signs, -form.powers)


def simplicity(names: Sequence[str], form: Forms) -> tuple[int, ...]:
    """Of one form; lower is simpler. Among equals, the more familiar comes first."""
    below = [_rank_below(names[index]) for index in np.nonzero(form.powers[0] < 0)[1].tolist()]
    size = int(abs(form.powers).sum())
    return (
        size,
        form.signs.shape[1],
        int((form.signs < 0).sum()),
        max(len(below), 1),
        -max(below, default=-1),
    )


def formula(names: Sequence[str], form: Forms) -> str:
    first, *rest = (_product(names, powers) for powers in form.powers[0])
    signs = np.where(form.signs[0, 1:] < 0, "-", "+")
    return first + "".join(f" {sign} {term}" for sign, term in zip(signs, rest, strict=True))


def logarithm_of(names: Sequence[str], form: Forms) -> str:
    """Write the logarithm of one product, given the names of its factors' logarithms."""
    powers = form.powers[0, 0]
    order = sorted(np.flatnonzero(powers).tolist(), key=lambda index: powers[index] < 0)
    text = ""
    for index in order:
        size = abs(int(powers[index]))
        text += (" - " if powers[index] < 0 else " + ") + f"{size} * " * (size > 1) + names[index]
    return text.removeprefix(" + ")


def _product(names: Sequence[str], powers: Ints) -> str:
    def power(name: str, exponent: int) -> str:
        return (
            name
            if exponent == 1
            else f"({name})^{exponent}"
            if "^" in name
            else f"{name}^{exponent}"
        )

    above, below = (
        [power(name, p) for name, p in zip(names, own, strict=True) if p > 0]
        for own in (powers, -powers)
    )
    divisor = f"({' * '.join(below)})" if len(below) > 1 else "".join(below)
    return " * ".join(above) + f" / {divisor}" * bool(below)
