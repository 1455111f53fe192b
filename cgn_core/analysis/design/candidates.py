"""The experiments to choose from: the user's, or else single further samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cgn_core.analysis.simulated.data import refuse_hopeless, refuse_unsimulable
from cgn_core.arrays import Floats, Ints, Mask
from cgn_core.data.schedule import DOSE, OBSERVE
from cgn_core.errors import InputError
from cgn_core.problems.experiments import Experiment, Sample, extended, keeping, repeating
from cgn_core.problems.problem import Problem
from cgn_core.problems.sampling import Samples, Stretch, resampled, stretches_of

_MOST_SUBJECTS = 12
_MOST_REPEATS, _MOST_REPEATS_IN_ALL = 12, 400  # of one subject's output; of a black box
_EARLY = (0.1, 0.5)  # shares of the time from a dose to the next sample
_LATE = (1.5, 2.0, 4.0)  # times as long after the last dose as the last sample is
_TIME_DIGITS = 2  # of a new time's distance from the last dose


@dataclass(frozen=True)
class Candidate:
    """Some of the fresh observations of a problem that may have those of many candidates."""

    name: str
    whole: Problem
    fresh: Mask  # of the whole
    rows: Ints  # its own among them

    @cached_property
    def experiment(self) -> tuple[Problem, Mask]:
        """The problem with only its own, and which they are there."""
        kept = ~self.fresh
        kept[self.rows] = True
        return keeping(self.whole, kept), self.fresh[kept]


def given_candidates(problem: Problem, x: Floats) -> list[Candidate]:
    """Raises for one that gives usable values at none of the points `x`."""
    found = []
    for name, experiment in problem.candidates.items():
        refuse_unsimulable(problem)
        whole, fresh = extended(problem, experiment)
        try:
            refuse_hopeless(whole, x, fresh)
        except InputError as error:
            cause = str(error).removeprefix(f"{problem.place}: ")
            raise InputError(f"{experiment.place}: {cause}") from None
        found.append(Candidate(name, whole, fresh, np.flatnonzero(fresh)))
    return found


def single_samples(problem: Problem) -> list[Candidate]:
    """At old times and new, for a spread of the subjects. A black box can only repeat a sample."""
    count, found = len(problem.observations), []
    if problem.symbolic is None:
        rows = _some(np.arange(count), _MOST_REPEATS_IN_ALL)
        whole = repeating(problem, np.append(np.arange(count), rows))
        fresh = np.arange(count + len(rows)) >= count
        return [
            Candidate(f"observation {row + 1} again", whole, fresh, np.array([count + position]))
            for position, row in enumerate(rows)
        ]
    subjects = np.array(list(dict.fromkeys(problem.observations.subject.tolist())))
    for subject in _some(subjects, _MOST_SUBJECTS).tolist():
        stretches = _stretches(problem, subject)
        samples = list(dict.fromkeys(_samples(problem, subject, stretches)))
        try:
            whole, fresh = extended(problem, _experiment(problem, subject, samples, stretches))
        except InputError:  # new rows would change what its old ones mean
            continue
        found += [
            Candidate(_name(problem, sample, subject, len(subjects)), whole, fresh, np.array([row]))
            for sample, row in zip(samples, np.flatnonzero(fresh), strict=True)
        ]
    return list({candidate.name: candidate for candidate in found}.values())


def _some(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _name(problem: Problem, sample: Sample, subject: str, subjects: int) -> str:
    of = f" in {subject}" if subjects > 1 else ""
    if sample.like is None:
        return f"{sample.output} at {sample.time:.10g}{of}"
    seen = problem.observations
    alike = (seen.subject == subject) & (seen.output == sample.output) & (seen.time == sample.time)
    if alike.sum() > 1:
        return f"observation {sample.like + 1} ({sample.output}{of}) again"
    return f"{sample.output} at {sample.time:.10g}{of} again"


def _stretches(problem: Problem, subject: str) -> list[Stretch]:
    assert problem.symbolic is not None
    owners = problem.observations.subject
    return [
        stretch
        for stretch in stretches_of(problem.symbolic.schedule)
        if owners[stretch.of_kind(OBSERVE)["observation"][0]] == subject
    ]


def _samples(problem: Problem, subject: str, stretches: Sequence[Stretch]) -> Iterator[Sample]:
    seen, laboratory = problem.observations, problem.laboratory
    own = seen.subject == subject
    timed = [
        s for s in stretches if np.isfinite(seen.time[s.of_kind(OBSERVE)["observation"]]).all()
    ]
    for output in dict.fromkeys(seen.output[own | (laboratory is not None)].tolist()):
        rows = np.flatnonzero(own & (seen.output == output))
        for row in _some(rows, _MOST_REPEATS).tolist() if len(rows) else ():
            yield Sample(output, float(seen.time[row]), row)
        if timed and (laboratory is None or laboratory.follows_time(subject, output)):
            # Only a table can say what is given after the last sample.
            times = _new_times(timed[-1], later=laboratory is not None)
            times = np.setdiff1d(
                times if len(rows) else [*times, *seen.time[own][-1:]], seen.time[rows]
            )
            yield from (Sample(output, time) for time in times.tolist())


def _new_times(stretch: Stretch, later: bool) -> Floats:
    """Soon after the first and the last dose, between the samples, and beyond them."""
    taken = np.unique(stretch.of_kind(OBSERVE)["time"])
    doses = np.unique(stretch.of_kind(DOSE)["time"])
    doses = doses if len(doses) else np.array([stretch.start])
    times = list(_some((taken[1:] + taken[:-1]) / 2, _MOST_REPEATS)) if len(taken) > 1 else []
    for dose in doses[[0, -1]]:
        times += [dose + share * (t - dose) for t in taken[taken > dose][:1] for share in _EARLY]
    origin = doses[doses < taken[-1]].max(initial=stretch.start)
    times += [origin + factor * (taken[-1] - origin) for factor in _LATE if later]
    edges = np.append(stretch.start, doses)
    since = edges[(edges.searchsorted(times, "right") - 1).clip(min=0)]
    rounded = np.array([float(f"{value:.{_TIME_DIGITS}g}") for value in np.subtract(times, since)])
    found = np.unique([float(f"{time:.10g}") for time in since + rounded])
    return found if later else found[found <= stretch.end]


def _experiment(
    problem: Problem, subject: str, samples: Sequence[Sample], stretches: Sequence[Stretch]
) -> Experiment:
    """Without a table, each sample is read as the nearest of its output is."""
    if problem.laboratory is not None:
        return problem.laboratory.further(subject, samples)
    assert problem.symbolic is not None
    seen, wanted, likes = problem.observations, [], []
    for output, time, like in samples:
        if like is None:
            alike = np.flatnonzero((seen.subject == subject) & (seen.output == output))
            like = int(alike[abs(seen.time[alike] - time).argmin()])
        stretch = next(s for s in stretches if like in s.of_kind(OBSERVE)["observation"])
        record = next(r for r in stretch.of_kind(OBSERVE) if r["observation"] == like)
        # A steady state's sample has a time of its own on the clock.
        clock = (
            record["time"] if time == seen.time[like] else np.clip(time, stretch.start, stretch.end)
        )
        wanted.append(
            Samples(stretch, int(record["target"]), np.array([clock]), int(record["row"]))
        )
        likes.append(like)
    noise = problem.noise.take(np.array(likes))
    times = np.array([sample.time for sample in samples])
    noise = replace(noise, observations=replace(noise.observations, time=times))
    schedule = resampled(problem.symbolic.schedule, wanted)
    return Experiment(schedule, noise, np.ones(len(samples), bool))
