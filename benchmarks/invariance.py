"""`python -m benchmarks.invariance`: whether verdicts and limits survive rewriting a problem."""

import argparse
import logging
import multiprocessing
import os
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.common import publish, table
from cgn_core import cores
from tests.support.invariance.comparison import AGREES, FLAGGED, SILENT
from tests.support.invariance.families import FAMILIES
from tests.support.invariance.generator import family_of
from tests.support.invariance.rewritings import REWRITINGS
from tests.support.invariance.suite import ORIGINAL, Outcome, run_seed

_PROBLEMS = 200
_STATUSES = (AGREES, FLAGGED, SILENT)


def _cpu_seconds() -> float:
    """Of this process and its children, in which the structural test runs."""
    return sum(os.times()[:4])


def _run(seed: int, rewritings: Collection[str], keep: Path | None) -> tuple[list[Outcome], float]:
    """Run one seed on one core, and return its outcomes and CPU seconds."""
    logging.disable(logging.WARNING)
    started = _cpu_seconds()
    with cores.using(1):
        outcomes = run_seed(seed, rewritings, keep)
    return outcomes, _cpu_seconds() - started


def _run_all(options: argparse.Namespace) -> Iterator[tuple[list[Outcome], float]]:
    families = set(options.only) & set(FAMILIES) or FAMILIES
    rewritings = set(options.only) & set(REWRITINGS)
    seeds = range(options.first, options.first + options.problems)
    # A family's problems follow one another, so that they share compiled models.
    chosen = [seed for name in FAMILIES for seed in seeds if family_of(seed).name == name]
    chosen = [seed for seed in chosen if family_of(seed).name in families]
    work = partial(_run, rewritings=rewritings, keep=options.keep)
    if options.jobs == 1:
        yield from map(work, chosen)
        return
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, chosen)


def _row(name: str, outcomes: Sequence[Outcome]) -> list[str]:
    statuses = [each.status for each in outcomes if each.rewriting != ORIGINAL]
    return [
        name,
        f"{len(outcomes):,}",
        *(f"{statuses.count(status):,}" if statuses else "" for status in _STATUSES),
        f"{sum(len(each.false_identifiable) for each in outcomes)} of "
        f"{sum(each.checked for each in outcomes):,}",
    ]


def counts(outcomes: Sequence[Outcome]) -> str:
    """Tabulate the outcomes by rewriting, and give the share that agree."""
    groups = {
        name.replace("_", " "): [each for each in outcomes if each.rewriting == name]
        for name in (ORIGINAL, *REWRITINGS)
    }
    rewritten = [each for each in outcomes if each.rewriting != ORIGINAL]
    groups["**all rewritings**"] = rewritten
    rows = [_row(name, group) for name, group in groups.items() if group]
    agreeing = sum(each.status == AGREES for each in rewritten) / max(len(rewritten), 1)
    return (
        table(
            ["written as", "problems", "agree", "flagged", "silent", "false `identifiable`"], rows
        )
        + f"\n\n{agreeing:.1%} of the rewritings agree with their original."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=_PROBLEMS, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one core each")
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        choices=[*FAMILIES, *REWRITINGS],
        metavar="NAME",
        help="among those seeds, only these families or rewritings: %(choices)s",
    )
    parser.add_argument("--keep", type=Path, help="keep files and results in KEEP/SEED/REWRITING")
    options = parser.parse_args()
    outcomes, seconds = [], 0.0
    for found, cost in _run_all(options):
        outcomes += found
        seconds += cost
        for outcome in found:
            for line in outcome.lines():
                print(line, flush=True)
    if (options.problems, options.first, options.only) == (_PROBLEMS, 0, []):
        publish("validation.md", "invariance", counts(outcomes))
    else:
        print(f"\n{counts(outcomes)}")
    print(f"\n{seconds:.0f} CPU seconds, {sum(o.evaluations for o in outcomes):,} evaluations")


if __name__ == "__main__":
    main()
