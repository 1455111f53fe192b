"""A subject that is not in the data, written out as a table of its own."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cgn_core.arrays import Mask
from cgn_core.data.columns import Table
from cgn_core.data.names import DOSE_COLUMNS, STANDARD_COLUMNS
from cgn_core.data.options import DataOptions
from cgn_core.data.vocabulary import Vocabulary
from cgn_core.errors import suggest
from cgn_core.files.documents import Document, Key
from cgn_core.files.notes import warn
from cgn_core.loading.problem_file.planned import PLACEHOLDER
from cgn_core.loading.problem_file.schema import Treatment
from cgn_core.models.requests import HasText


@dataclass(frozen=True)
class NewSubject:
    document: Document
    key: tuple[str, str]  # the section, and its name there
    spec: Treatment
    model: Vocabulary
    data: Table
    options: DataOptions
    start: float  # when the data's earliest subject starts
    # The data's samples of each output. Their cells stand in for a covariate of outputs alone.
    sampled: Mapping[str, Mask] = field(default_factory=dict)

    @property
    def _texts(self) -> list[str]:
        requests = map(self.model.requests.get, self.model.covariates)
        return [request.column for request in requests if isinstance(request, HasText)]

    @property
    def _columns(self) -> list[str]:
        plain = [name for name in self.model.covariates if name not in self.model.requests]
        return [*plain, *self._texts]

    def check_keys(self, constants: Collection[str]) -> None:
        settable = [*constants, *self._columns]
        for entry, value in self.spec.set.items():
            key = (*self.key, "set", entry)
            if entry not in settable:
                cause = f"not a constant or a covariate. {suggest(entry, settable)}"
                raise self.document.error(key, cause)
            if isinstance(value, str) and entry not in self._texts:
                raise self.document.error(key, f"{value!r} is not a number.")
            if entry in self._texts:
                self._note_unknown_text(entry, key)
        for index, dose in enumerate(self.spec.doses):
            for column in dose:
                if column.upper() not in STANDARD_COLUMNS:
                    raise self.document.error(
                        (*self.key, "doses", index, column),
                        f"unknown key. {suggest(column, STANDARD_COLUMNS)}",
                    )
            self._check_dose(Table.of("", [dose]), (*self.key, "doses", index))

    def _check_dose(self, row: Table, key: Key) -> None:
        def has(*names: str) -> bool:
            return not all(row.column(name).blank[0] for name in names)

        if has("DV") and not has("AMT", "RATE", "EVID", "MDV"):
            raise self.document.error(key, "this is a sample, and only doses belong here.")
        if has("II") and not has("ADDL", "SS"):
            warn(f"{self.document.address(*key)}: `II` without `ADDL` or `SS` gives one dose only.")

    def _note_unknown_text(self, name: str, key: Key) -> None:
        """A mistyped level equals no text that the equations ask for, and so passes for another."""
        requests = self.model.requests.values()
        known = [r.text for r in requests if isinstance(r, HasText) and r.column == name]
        known += self.data.column(name).texts
        if (text := self.cells_set()[name]) not in known:
            cause = f"neither the data nor the equations have {text!r}. {suggest(text, known)}"
            warn(f"{self.document.address(*key)}: {cause}")

    def cells_set(self) -> dict[str, str]:
        """The covariates under `set`, as a table would hold them."""
        return {
            name: str(value).removesuffix(".0" * (name in self._texts))
            for name, value in self.spec.set.items()
            if name in self._columns
        }

    def table(self, samples: Mapping[str, Sequence[float]]) -> tuple[Table, DataOptions]:
        """Its doses and then each output's times, and how to read them."""
        cells = {output: self._covariates(output) for output in samples}
        of_doses = {n: c for n, c in next(iter(cells.values())).items() if n.upper() != "CMT"}
        rows = [{"TIME": "0", **of_doses, **dose} for dose in self.spec.doses]
        rows += [
            {"DV": PLACEHOLDER, "DVID": output, **cells[output], "TIME": repr(time)}
            for output, times in samples.items()
            for time in times
        ]
        if self._would_start_late(rows):
            rows.append({**of_doses, "TIME": repr(self.start), "EVID": "2"})
        section, name = self.key
        place = f"{self.document.place(*self.key)}: {section.removesuffix('s')} {name}, dose"
        return Table.of(place, rows), DataOptions(
            file="",
            covariates=self.options.covariates if self.model.covariates else "previous",
            restart=[],
            dialect=self.options.dialect,
            dose_into=self.options.dose_into,
        )

    def _would_start_late(self, rows: Sequence[Mapping[str, str]]) -> bool:
        """Where a subject starts at its first row, the times asked for would move its start."""
        if not (self.options.by_row and self.model.states):
            return False
        return bool(Table.of("", rows).lenient_numbers("TIME").min() > self.start)

    def _covariates(self, output: str) -> dict[str, str]:
        # These say what a row is, so the subject's own rows have them.
        own = [*DOSE_COLUMNS, "EVID", "MDV"] if self.options.by_row else ["AMT"]
        own += ["DV", "TIME"] if self.sampled else []
        given = self.cells_set()
        if self.options.by_row and not self.sampled and "CMT" not in map(str.upper, given):
            own.append("CMT")
        return {
            name: given[name] if name in given else self._from_data(name, output)
            for name in self._columns
            if name.upper() not in own
        }

    def _from_data(self, name: str, output: str) -> str:
        column = self.data.column(name)
        values = column.map(str, object) if name in self._texts else self.data.numbers(name)
        of_states = name in (*self.model.driving, *self.model.timing, *self.model.fraction)
        for rows in (True, not of_states and self.sampled.get(output, False)):
            if len(distinct := np.unique(values[rows & ~column.missing])) == 1:
                return str(distinct[0])
        raise self.document.error(
            self.key, f"{name} varies in the data, so give it: `set: {{{name}: ...}}`."
        )
