"""The confidence region: the fits within the threshold, as far as they are known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cgn_core.analysis.findings import Finding
from cgn_core.analysis.functions.climbing import Climber, Functions
from cgn_core.analysis.local_fits import Refiner
from cgn_core.analysis.profiles.rounds import Profiling
from cgn_core.analysis.rounding.walls import walled_off
from cgn_core.analysis.run_points import Points
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.execution.evaluators import OutOfTimeError
from cgn_core.problems.fingerprints import fingerprint

_KNOWN_FITS = 600
_MOST_MODES = 12
_FITS_AT_ONCE = 2000


@dataclass(frozen=True)
class Region:
    profiling: Profiling
    refiner: Refiner  # with the room that climbs have
    fits: Points  # a sample to start from, the best first
    mode: Ints
    findings: Sequence[Finding]  # of the parameters, on the solver's scale; none without priors
    summits: list[Floats]  # where climbs have ended; every copy of the region adds to the same
    without_priors: "Region | None" = None
    definition: str = ""  # a digest of the user's functions that are climbed in it

    @classmethod
    def of(
        cls,
        profiling: Profiling,
        findings: Sequence[Finding],
        summits: list[Floats],
        without_priors: Profiling | None = None,
    ) -> "Region":
        known = profiling.accepted()
        known = known.take(np.argsort(known.objective, kind="stable"))
        mode = profiling.modes_of(known.z)
        kept = [np.linspace(0, len(mode) - 1, _KNOWN_FITS).astype(int)]
        for rows in (np.flatnonzero(mode == number) for number in np.unique(mode)[:_MOST_MODES]):
            kept += [
                rows[:1],
                rows[known.z[rows].argmin(axis=0)],
                rows[known.z[rows].argmax(axis=0)],
            ]
        rows = np.unique(np.concatenate(kept))
        plain = cls.of(without_priors, [], []) if without_priors else None
        whole = cls(
            profiling, profiling.refiner, known.take(rows), mode[rows], findings, summits, plain
        )
        try:
            return whole.clear_of_rounding(whole.outermost())
        except OutOfTimeError:  # no climb will be made either
            return whole

    def clear_of_rounding(self, z: Floats) -> "Region":
        """Itself, unless rounding errors leave some of the fits `z` without slopes."""
        refiner, nearer = walled_off(self.refiner, self.profiling.levels, z)
        if not len(nearer.z):
            return self
        fits = Points.join([self.fits, nearer])
        fits = fits.take(np.argsort(fits.objective, kind="stable"))
        mode = self.profiling.modes_of(fits.z)
        kept = _has_room(refiner, fits.z)
        if set(mode[kept]) != set(mode):
            return self
        return replace(self, refiner=refiner, fits=fits.take(kept), mode=mode[kept])

    @property
    def modes(self) -> list[Ints]:
        return [
            np.flatnonzero(self.mode == number) for number in np.unique(self.mode)[:_MOST_MODES]
        ]

    def about(self, definition: object) -> "Region":
        """Return the region for climbing the derived quantities or the scenario so defined."""
        plain = self.without_priors and self.without_priors.about(definition)
        return replace(self, without_priors=plain, definition=fingerprint(definition))

    def climber(self, functions: Functions) -> Climber:
        return Climber(self.refiner, self.profiling.levels, functions, self.definition)

    def including(self, z: Floats) -> "Region":
        """Return the region with these fits among its starts, if they are within its room."""
        z = np.unique(z[_has_room(self.refiner, z)], axis=0)
        threshold = np.full(len(z), self.profiling.levels.threshold)
        fits = Points.join([self.fits, Points(z, threshold)])
        return replace(self, fits=fits, mode=self.profiling.modes_of(fits.z))

    def with_extremes_of(self, functions: Functions) -> "Region":
        """Return the region with each function's extremes among all fits that were ever found."""
        known = self.all_fits()
        known, extremes = known[_has_room(self.refiner, known)], []
        for part in np.array_split(known, 1 + len(known) // _FITS_AT_ONCE):
            values = functions(part)
            lowest, highest = (
                np.nan_to_num(own, nan=np.inf).argmin(0) for own in (values, -values)
            )
            extremes.append(part[np.union1d(lowest, highest)])
        return self.including(np.vstack(extremes))

    def all_fits(self) -> Floats:
        """Return the sample, every optimised fit within the threshold, and every summit."""
        optimised = self.profiling.optimised.within(self.profiling.levels.threshold)
        return np.unique(np.vstack([self.fits.z, optimised.z, *self.summits]), axis=0)

    def outermost(self) -> Floats:
        """Return the fits at both ends of every parameter's profile, open or closed."""
        z = self.fits.z
        return np.unique(z[[*z.argmin(axis=0), *z.argmax(axis=0)]], axis=0)


def _has_room(refiner: Refiner, z: Floats) -> Mask:
    return np.asarray((refiner.problem.parameters.clip(z) == z).all(axis=1))
