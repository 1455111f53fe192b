"""Profile limits by SciPy alone: small steps outward, then root finding. No analysis code."""

import numpy as np
from scipy import optimize


def scipy_limits(problem, best, threshold, index, restarts=3, reach=9.0):
    """The limits of one parameter, walking from the natural-scale point `best`."""
    parameters, noise = problem.parameters, problem.noise
    free = np.arange(len(parameters)) != index

    def pinned(value, guess):
        def residuals(rows):
            z = np.insert(np.atleast_2d(rows), index, value, axis=1)
            with np.errstate(all="ignore"):
                misfit = (
                    noise.on_error_scale(problem.predict(parameters.to_natural(z))) - noise.target
                )
            return np.nan_to_num(misfit, nan=1e3, posinf=1e3, neginf=1e3)

        def jacobian(z):
            values = residuals(z + 1e-6 * np.eye(len(z) + 1, len(z), -1))
            return (values[1:] - values[0]).T / 1e-6

        fit = optimize.least_squares(
            lambda z: residuals(z)[0], guess, jacobian, ftol=1e-7, max_nfev=60
        )
        return 2 * fit.cost - threshold, fit.x

    def walk(direction):
        value, guess, step = origin[index], origin[free], 0.02
        while abs(value - origin[index]) < reach:
            target = value + direction * step
            excess, following = pinned(target, guess)
            if excess > 0 and step > 0.02:
                step /= 3
                continue
            if excess > 0:  # another valley may go on where this one ends
                excess, following = min(
                    [(excess, following), *(pinned(target, z[free]) for z in others)],
                    key=lambda fit: fit[0],
                )
            if excess > 0:
                return optimize.brentq(
                    lambda v, g=(guess, following): min(pinned(v, each)[0] for each in g),
                    value,
                    target,
                    xtol=1e-4,
                )
            value, guess, step = target, following, min(1.5 * step, 1.0)
        return direction * np.inf

    low, high = parameters.scaled_range
    origin, others = (
        parameters.to_scaled(best),
        np.random.default_rng(0).uniform(low, high, (restarts, len(low))),
    )
    ends = np.array([walk(-1), walk(1)])
    natural = parameters.to_natural(np.tile(ends[:, None], len(parameters)))[:, index]
    return np.where(np.isinf(ends), ends, natural)
