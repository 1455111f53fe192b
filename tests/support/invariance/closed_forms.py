"""Each family's prediction, arranged so that nothing cancels at extreme parameter values.

The arguments are named as the family's parameters, constants and columns, and broadcast. For a
fraction `f`, the argument `f_rest` is 1 - f, which keeps its digits where f rounds to 1.
"""

import numpy as np
from scipy.special import expit, exprel, wrightomega


def emax(E0, Emax, EC50, X):
    return E0 + Emax * X / (EC50 + X)


def hill(Emax, EC50, hill, X):
    return Emax * expit(hill * np.log(X / EC50))


def decay(base, amp, k, t):
    return base + amp * np.exp(-k * t)


def biexponential(A1, k1, A2, k2, t):
    return A1 * np.exp(-k1 * t) + A2 * np.exp(-k2 * t)


def saturation(amp, k, t):
    return -amp * np.expm1(-k * t)


def growth(N0, r, t):
    return np.exp(np.log(N0) + r * t)


def line(b0, b1, X):
    return b0 + b1 * X


def quadratic(b0, b1, b2, X):
    return b0 + X * (b1 + X * b2)


def fraction(amp, fr, fr_rest, k, t):
    return amp * (fr * np.exp(-k * t) + fr_rest)


def sigmoid(Emax, b0, b1, X):
    return Emax * expit(b0 + b1 * X)


def michaelis_menten(Vmax, Km, V, DOSE, t):
    start = DOSE / V / Km
    return Km * wrightomega(np.log(start) + (DOSE - Vmax * t) / V / Km)


def absorption(ka, CL, V, DOSE, t):
    k = CL / V
    return DOSE / V * ka * t * np.exp(-np.minimum(ka, k) * t) * exprel(-abs(ka - k) * t)


def bioavailability(Fa, CL, V, DOSE, t):
    return Fa * DOSE / V * np.exp(-CL / V * t)


def two_compartments(k10, k12, k21, V, DOSE, t):
    excess = k10 + k12 - k21
    gap = np.hypot(excess, 2 * np.sqrt(k12 * k21))
    fast = (k10 + k12 + k21 + gap) / 2
    larger = (abs(excess) + gap) / 2
    smaller = k12 * k21 / larger
    first = np.where(excess > 0, larger, smaller) * np.exp(-fast * t)
    second = np.where(excess > 0, smaller, larger) * np.exp(-k10 * k21 / fast * t)
    return DOSE / V * (first + second) / gap


def turnover(kin, kout, Imax_rest, IC50, X, t):
    remaining = (IC50 + Imax_rest * X) / (IC50 + X)
    return kin / kout * (np.exp(-kout * t) - remaining * np.expm1(-kout * t))


def logistic_growth(N0, r, Nmax, t):
    return 1 / (np.exp(-r * t) / N0 - np.expm1(-r * t) / Nmax)


def regrowth(N0, r, kill, KE, t):
    return np.exp(np.log(N0) + r * t + kill / KE * np.expm1(-KE * t))


def second_order(amp, k, DOSE, t):
    return amp * DOSE / (1 + 1 / (k * DOSE * t))
