"""The points of several runs together, read one run at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cgn_core.arrays import Floats, Ints
from cgn_core.problems.parameters import Parameters, transform

_NUMBERS_KEPT = 2_000_000  # of the earlier iterations


class Points(NamedTuple):
    z: Floats  # (points, parameters) on the solver's scale
    objective: Floats

    @classmethod
    def join(cls, parts: Sequence["Points"]) -> "Points":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Points":
        return Points(self.z[rows], self.objective[rows])

    def within(self, limit: float) -> "Points":
        return self.take(self.objective <= limit)


def scaled(run: xr.Dataset, x: Floats, parameters: Parameters | None = None) -> Floats:
    """Return natural values on the scales of `parameters`, or else on the run's own."""
    if parameters is not None:
        return parameters.to_scaled(x)
    return transform(x, tuple(map(str, run["scale"].values)), to_natural=False)


def cluster_at(run: xr.Dataset, iteration: int, parameters: Parameters | None = None) -> Points:
    objective = run["objective"][iteration].values
    z = scaled(run, run["x"][iteration].values, parameters)
    return Points(z, np.where(np.isnan(objective), np.inf, objective))


@dataclass(frozen=True)
class Pool:
    first: Points
    final: Points
    run: Ints  # of each final point
    visited: Points  # an even sample of all iterations

    @classmethod
    def of(cls, runs: Sequence[xr.Dataset], parameters: Parameters | None = None) -> "Pool":
        firsts, finals, visited = [], [], []
        for run in runs:
            firsts.append(cluster_at(run, 0, parameters))
            finals.append(cluster_at(run, -1, parameters))
            affordable = _NUMBERS_KEPT // (len(runs) * finals[-1].z.size)
            # Most of the ground is covered early on.
            sample = np.geomspace(1, run.sizes["iteration"], min(affordable, 40)).astype(int) - 1
            if len(sample):
                part = run[["x", "objective"]].isel(iteration=np.unique(sample))
                z = scaled(run, part["x"].values, parameters).reshape(-1, run.sizes["parameter"])
                visited.append(Points(z, part["objective"].values.ravel()))
        owner = np.repeat(np.arange(len(runs)), [len(final.z) for final in finals])
        everything = Points.join([*visited, *finals])
        return cls(
            Points.join(firsts),
            Points.join(finals),
            owner,
            everything.take(np.isfinite(everything.objective)),
        )


def spread_out(z: Floats, count: int, width: Floats) -> Ints:
    """Rows that are far from one another, beginning with the first."""
    # Squashed, so that points far along a flat direction do not take every place.
    position = np.arcsinh((z - np.median(z, axis=0)) / width) if len(z) else z
    chosen: list[int] = []
    distance = np.full(len(z), np.inf)
    while len(chosen) < min(count, len(z)) and distance.max() > 1e-10:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.square(position - position[chosen[-1]]).sum(axis=1))
    return np.array(chosen, np.int64)


class Trust(NamedTuple):
    finds: int
    words: str
    warning: str


def trust_in(run: xr.Dataset) -> Trust | None:
    """What a search says of its best fit. One taken from a stack of runs has only the counts."""
    if "trust" in run.attrs:
        return Trust(run.attrs["best_found"], run.attrs["trust"], run.attrs.get("warning", ""))
    if "doubted" not in run or run["doubted"].isnull():
        return None
    finds = int(run["best_found"])
    times = "only once" if finds == 1 else f"from {finds} independent starts"
    late = ", and the search was still improving" * int(run["still_improving"])
    words = f"The best fit was found {times}{late}."
    doubt = f"A better fit may exist, and would change the verdicts. {words}"
    return Trust(finds, words, doubt * int(run["doubted"]))
