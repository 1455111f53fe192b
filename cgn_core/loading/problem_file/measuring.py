"""How each output is measured: its error, and the limits that simulated values would meet."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cgn_core.arrays import Floats, Mask
from cgn_core.data.evaluation import evaluated, known_values
from cgn_core.data.events import Events
from cgn_core.data.options import DataOptions
from cgn_core.data.schedule import OBSERVE, Observations
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.loading.problem_file.schema import OutputSpec
from cgn_core.problems.noise import Noise

LOWER, UPPER, OTHER_END = range(3)


@dataclass(frozen=True)
class Measuring:
    observe: Mapping[str, OutputSpec]
    estimated: Mask  # for each output: whether its sd depends on estimated parameters
    model: Vocabulary
    options: DataOptions

    def noise(self, events: Events, fresh: Mask | bool = False) -> Noise:
        """The values of `fresh` observations are placeholders."""
        seen, specs = events.observations, list(self.observe.values())
        which = np.zeros(len(seen), np.int64)
        for index, name in enumerate(self.observe):
            which[seen.output == name] = index
        return Noise(
            seen,
            np.array([spec.error for spec in specs])[which],
            np.array([spec.sd is not None for spec in specs])[which],
            self.estimated[which],
            np.zeros(len(which), bool),
            assay=self._assay(events, fresh),
            drops_censored=self.options.censored == "drop",
        )

    def _assay(self, events: Events, fresh: Mask | bool) -> Floats | None:
        """A limit that is stated, or else that of the nearest row with a censored value."""
        if self.options.censored is None and not self.model.censoring:
            return None
        seen, stated = events.observations, self._stated_limits(events)
        assay = np.full((len(seen), 3), np.nan)
        for name in self.observe:
            own = seen.output == name
            below, above = (own & (seen.censored == side) for side in (1, -1))
            measured = own & (seen.censored == 0) & np.logical_not(fresh)
            # A limit may be meant for another output, or be on another scale than DV is.
            shared = seen.censored.any() and not isinstance(self.options.lloq, dict)
            foreign = (
                shared and not below.any() and (seen.values[measured] < stated[measured]).any()
            )
            foreign |= not np.allclose(np.nan_to_num(seen.values - stated)[below], 0)
            shown = _of_nearest(seen.values, below, seen)
            assay[own, LOWER] = np.where(np.isnan(stated) | foreign | below, shown, stated)[own]
            assay[own, UPPER] = _of_nearest(seen.values, above, seen)[own]
            assay[own, OTHER_END] = _of_nearest(seen.limit, below, seen)[own]
        return assay

    def _stated_limits(self, events: Events) -> Floats:
        seen, lloq = events.observations, self.options.lloq
        limits = np.full(len(seen), np.nan)
        if self.options.censored is not None:
            table = events.table
            limits = table.numbers("LLOQ", rows=np.zeros(len(table), bool))[events.observed_rows]
            given = lloq if isinstance(lloq, dict) else dict.fromkeys(self.observe, lloq)
            for name, limit in given.items():
                limits[np.isnan(limits) & (seen.output == name)] = limit
            limits[limits == 0] = np.nan  # NONMEM's files write 0 for "none"
        schedule = events.schedule
        rows = schedule.records["row"][schedule.records["kind"] == OBSERVE]
        covariates = schedule.covariates[rows[np.argsort(schedule.observation_order)]]
        known = known_values(dict(zip(self.model.covariates, covariates.T, strict=True)))
        for name, (_, expression) in self.model.censoring.items():
            assert self.model.system is not None
            evaluated([expression], self.model.system.definitions, known, len(seen))
            limits = np.where(seen.output == name, known[expression].number, limits)
        return limits


def _of_nearest(values: Floats, sources: Mask, seen: Observations) -> Floats:
    """For each observation, that of the nearest source in the file; its own subject's first."""
    rows, position = np.flatnonzero(sources), np.arange(len(seen))
    if not len(rows):
        return np.full(len(seen), np.nan)
    after = rows.searchsorted(position).clip(max=len(rows) - 1)
    pair = rows[np.array([(after - 1).clip(min=0), after])]
    distance = abs(pair - position) + len(seen) * (seen.subject[pair] != seen.subject)
    return values[pair[distance.argmin(axis=0), position]]
