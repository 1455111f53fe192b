"""The `candidates` section, and any further samples: rows that are added to the data's."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cgn_core import limits
from cgn_core.arrays import Ints, Mask
from cgn_core.data import cells
from cgn_core.data.columns import Column, Table
from cgn_core.data.events import Events, read_events, subjects_of
from cgn_core.data.names import DATES, DOSE_COLUMNS, column_key
from cgn_core.data.schedule import DOSE
from cgn_core.errors import InputError, suggest
from cgn_core.files.documents import Document
from cgn_core.files.notes import silence
from cgn_core.loading.problem_file.measuring import Measuring
from cgn_core.loading.problem_file.new_subjects import NewSubject
from cgn_core.loading.problem_file.planned import MARKS, PLACEHOLDER, planned_events
from cgn_core.loading.problem_file.schema import CandidateSpec
from cgn_core.problems.experiments import Experiment, Sample
from cgn_core.problems.noise import Noise

_BLOCK = "<BLOCK>"  # a column that keeps a subject's periods as they were read in the whole table
Cells = dict[str, str]  # of one row, by the columns' keys


@dataclass(frozen=True)
class _Row:
    like: int  # the row of the table that it is a copy of
    beside: int  # one in the same period
    time: float
    cells: Cells  # where it differs
    is_repeat: bool = False  # then it acts right after the row that it copies


@dataclass(frozen=True)
class TableLaboratory:
    document: Document
    events: Events
    measuring: Measuring
    noise: Noise  # of the data

    def candidates(
        self, specs: Mapping[str, CandidateSpec], constants: Collection[str]
    ) -> dict[str, Experiment]:
        """Build them all. Their size is checked before any subject is repeated."""
        singles, doses, samples = {}, 0, 0
        for name, spec in specs.items():
            one = singles[name] = self._one_subject(name, spec, constants)
            doses += spec.subjects * int((one.schedule.records["kind"] == DOSE).sum())
            samples += spec.subjects * len(one.fresh)
            whose = "of all subjects in the candidates so far"
            limits.check(one.place, f"doses {whose}", doses, limits.EXPANDED_DOSES)
            limits.check(one.place, f"samples {whose}", samples, limits.NEW_SAMPLES)
        return {
            name: singles[name].times(spec.subjects) if spec.subject is None else singles[name]
            for name, spec in specs.items()
        }

    def _one_subject(
        self, name: str, spec: CandidateSpec, constants: Collection[str]
    ) -> Experiment:
        key, outputs = ("candidates", name), list(self.measuring.observe)
        for output in spec.samples:
            if output not in outputs:
                cause = f"this is no output under `observe`. {suggest(output, outputs)}"
                raise self.document.error((*key, "samples", output), cause)
        model, options = self.measuring.model, self.measuring.options
        sampled = {output: self._sampled(output) for output in outputs}
        table, start = self.events.table, self.events.schedule.earliest_start
        new = NewSubject(self.document, key, spec, model, table, options, start, sampled)
        new.check_keys(constants)
        changed = {entry: float(value) for entry, value in spec.set.items() if entry in constants}
        place = self.document.address(*key)
        if spec.subject is not None:
            if changed:
                cause = "a constant can be set only for a new subject."
                raise self.document.error((*key, "set", next(iter(changed))), cause)
            return replace(self._of_subject(new, spec), place=place)
        table, reading = new.table(spec.samples)
        events = planned_events(table, model, reading)
        seen = replace(events.observations, subject=np.full(len(events.observations), name))
        noise = self._noise(replace(events, observations=seen), np.ones(len(seen), bool))
        return Experiment(events.schedule, noise, np.ones(len(seen), bool), (), changed, place)

    def further(self, subject: str, samples: Sequence[Sample]) -> Experiment:
        return self._with_rows(subject, [self._sample_row(subject, s, {}) for s in samples])

    def follows_time(self, subject: str, output: str) -> bool:
        return self.measuring.model.needs_time and not self._of_each_sample(subject, output)

    @cached_property
    def undropped(self) -> Events | None:
        """With the samples that were dropped as censored. None if their limit is not known."""
        if self.measuring.options.censored != "drop":
            return self.events
        options = self.measuring.options.model_copy(update={"censored": "likelihood"})
        try:
            with silence():
                return read_events(self.events.table, self.measuring.model, options)
        except InputError:
            return None

    @cached_property
    def _all_noise(self) -> Noise:
        """A dropped value shows its assay's limit as well as any."""
        is_own = self.undropped is None or self.undropped is self.events
        return self.noise if is_own else self.measuring.noise(self.undropped or self.events)

    def with_dropped(self) -> Experiment | None:
        if (events := self.undropped) is None or events is self.events:
            return None
        fresh = np.ones(len(events.observations), bool)
        return Experiment(events.schedule, self._all_noise, fresh, tuple(events.subjects))

    def _of_subject(self, new: NewSubject, spec: CandidateSpec) -> Experiment:
        subject = cells.label(spec.subject or "")
        known = list(dict.fromkeys(self.noise.observations.subject.tolist()))
        if subject not in known:
            cause = f"no subject {subject!r} has samples. {suggest(subject, known)}"
            raise self.document.error((*new.key, "subject"), cause)
        given = {column_key(name): self._in_its_way(c) for name, c in new.cells_set().items()}
        rows = [self._dose_row(subject, dose, given, new) for dose in spec.doses]
        for output, times in spec.samples.items():
            for name in self._of_each_sample(subject, output):
                if column_key(name) not in given:
                    cause = (
                        f"{name} varies between its samples, so give it: `set: {{{name}: ...}}`."
                    )
                    raise self.document.error(new.key, cause)
            rows += [self._sample_row(subject, Sample(output, time), given) for time in times]
        try:
            return self._with_rows(subject, rows)
        except InputError as error:
            raise self.document.error(new.key, str(error)) from None

    @cached_property
    def _observed(self) -> Ints:
        """Each observation's row."""
        return np.flatnonzero(self.events.observed_rows)

    def _sampled(self, output: str) -> Mask:
        rows = np.zeros(len(self.events.table), bool)
        rows[self._observed[self.noise.observations.output == output]] = True
        return rows

    @cached_property
    def _subjects(self) -> Ints:
        return subjects_of(self.events.table)[1]

    def _rows_of(self, subject: str) -> Ints:
        """In the order in which they act."""
        rows = np.flatnonzero(self._subjects == self.events.subjects.index(subject))
        return rows[np.lexsort((self.events.time[rows], self.events.block[rows]))]

    @cached_property
    def _of_states(self) -> set[str]:
        """The keys of the columns that hold between rows."""
        model = self.measuring.model
        names = {*model.driving, *model.timing, *model.fraction}
        pairs = zip(model.covariates, model.columns, strict=True)
        return {column_key(column) for name, column in pairs if name in names}

    def _of_each_sample(self, subject: str, output: str) -> list[str]:
        """Columns that only the outputs use, and whose value at another time nobody can know."""
        table, rows = self.events.table, np.zeros(len(self.events.table), bool)
        rows[self._rows_of(subject)] = True
        rows &= self._sampled(output)
        own = {*self._of_states, "TIME", "DV", "LLOQ", *MARKS, *DOSE_COLUMNS}
        return [
            name
            for name in self.measuring.model.columns
            if name in table and column_key(name) not in own and table.column(name).varies(rows)
        ]

    def _in_its_way(self, cell: object) -> str:
        """A number, with the table's decimal mark."""
        text = str(cell)
        is_number = cells.to_number(text) is not None and not cells.is_missing(text)
        return text.replace(".", self.events.table.decimal) if is_number else text

    def _neighbours(self, subject: str, time: float) -> tuple[Ints, int]:
        """The rows of the last period that has begun by then, and the one whose covariates hold."""
        rows, block, times = self._rows_of(subject), self.events.block, self.events.time
        begun = rows[times[rows] <= time]
        rows = rows[block[rows] == block[begun[-1] if len(begun) else rows[0]]]
        following = int(times[rows].searchsorted(time, "right"))
        position = following - (self.measuring.options.covariates == "previous")
        return rows, int(rows[np.clip(position, 0, len(rows) - 1)])

    def _sample_row(self, subject: str, sample: Sample, given: Cells) -> _Row:
        table, times = self.events.table, self.events.time
        own = {"DV": PLACEHOLDER, **{mark: "" for mark in MARKS if mark in table}}
        if sample.like is not None:
            like = int(self._observed[sample.like])
            return _Row(like, like, float(times[like]), own, True)
        period, in_force = self._neighbours(subject, sample.time)
        everywhere, alike = self._rows_of(subject), self._sampled(sample.output)
        choices = [rows[alike[rows]] for rows in (period, everywhere)]
        choices.append(everywhere[self.events.observed_rows[everywhere]])
        rows = next(rows for rows in choices if len(rows))
        like = int(rows[abs(times[rows] - sample.time).argmin()])
        own |= {key: table.column(key)[in_force] for key in self._of_states if key in table}
        own |= {key: table.column(key)[like] for key in ("CMT", *DOSE_COLUMNS) if key in own}
        if not alike[like]:
            own |= self._naming(sample.output)
        return _Row(like, in_force, sample.time, own | given)

    def _naming(self, output: str) -> Cells:
        """The cells that say which output a sample is of."""
        table, alike = self.events.table, np.flatnonzero(self._sampled(output))
        if len(alike):
            return {key: table.column(key)[alike[0]] for key in ("CMT", "DVID") if key in table}
        return {"DVID": output, "LLOQ": ""}

    def _dose_row(self, subject: str, dose: Cells, given: Cells, new: NewSubject) -> _Row:
        table, written = self.events.table, {column_key(k): cell for k, cell in dose.items()}
        if (time := cells.to_number(written.pop("TIME", "?"))) is None or np.isnan(time):
            cause = "a dose of an existing subject needs a TIME, as a number."
            raise self.document.error((*new.key, "doses"), cause)
        _, in_force = self._neighbours(subject, time)
        blank = dict.fromkeys(("DV", "CMT", "DVID", "EVID", "MDV", *MARKS, *DOSE_COLUMNS), "")
        own = {key: cell for key, cell in blank.items() if key in table} | given
        own |= {key: self._in_its_way(cell) for key, cell in written.items()}
        return _Row(in_force, in_force, time, own)

    def _with_rows(self, subject: str, added: Sequence[_Row]) -> Experiment:
        events, old = self.events, self._rows_of(subject)
        like = np.append(old, [row.like for row in added])
        block = events.block[np.append(old, [row.beside for row in added])]
        time = np.append(events.time[old], [row.time for row in added])
        table = events.table.take(like)
        for key in {key for row in added for key in row.cells}:
            news = {len(old) + i: row.cells[key] for i, row in enumerate(added) if key in row.cells}
            table = _with_cells(table, key, news)
        if "TIME" in table:
            table = _with_cells(table, "TIME", dict(enumerate(map(self._in_its_way, time))))
        columns = {key: alike for key, alike in table.columns.items() if key not in DATES}
        columns[_BLOCK] = [Column.of(_BLOCK, list(map(str, block)))]
        turns = [old.tolist().index(row.like) if row.is_repeat else len(old) for row in added]
        order = np.lexsort((np.append(np.arange(len(old)), turns), time, block))
        table = replace(table, columns=columns).take(order)
        options = self.measuring.options.model_copy(update={"time": "elapsed", "restart": [_BLOCK]})
        with silence():
            found = read_events(table, self.measuring.model, options)
        return self._as_experiment(found, order[found.observed_rows], len(old), subject)

    def _as_experiment(self, events: Events, origin: Ints, old: int, subject: str) -> Experiment:
        """The observations return to the order of their `origin`. The first `old` are not fresh."""
        order, records = np.argsort(origin), events.schedule.records.copy()
        records["observation"] = np.argsort(order)[records["observation"].clip(0, len(order) - 1)]
        fresh, seen = origin >= old, events.observations
        values, owner = np.where(fresh, 1.0, seen.values), np.full(len(seen), subject)
        seen = replace(seen, values=values, subject=owner)
        noise = self._noise(replace(events, observations=seen), fresh).take(order)
        schedule = replace(events.schedule, records=records)
        return Experiment(schedule, noise, fresh[order], (subject,))

    def _noise(self, events: Events, fresh: Mask) -> Noise:
        """A new sample has the limits of its subject's nearest, or else its output's usual ones."""
        noise, known = self.measuring.noise(events, fresh), self._all_noise
        if noise.assay is None or known.assay is None:
            return noise
        new, old = noise.observations, known.observations
        for row in np.flatnonzero(fresh & np.isin(new.output, old.output)):
            alike = old.output == new.output[row]
            if len(own := np.flatnonzero(alike & (old.subject == new.subject[row]))):
                noise.assay[row] = known.assay[own[abs(old.time[own] - new.time[row]).argmin()]]
            else:
                noise.assay[row] = np.sort(known.assay[alike], axis=0)[alike.sum() // 2]
        return noise


def _with_cells(table: Table, key: str, news: Mapping[int, str]) -> Table:
    def changed(column: Column) -> Column:
        codes, texts = column.codes.copy(), list(news.values())
        codes[list(news)] = len(column.texts) + np.arange(len(news))
        originals = column.originals and [*column.originals, *texts]
        return replace(column, texts=[*column.texts, *texts], codes=codes, originals=originals)

    alike = table.columns.get(key) or [table.column(key)]
    return table.with_columns({key: list(map(changed, alike))})
