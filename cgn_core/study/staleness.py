"""Find the results of a study that are out of date, and keep them from being taken for current."""

import shutil
from pathlib import Path

from cgn_core.files.digests import changed_files, sources_in
from cgn_core.files.writing import write_file
from cgn_core.storage.metadata import attributes_of
from cgn_core.storage.reading import DESIGN, REPLICATES, runs_at
from cgn_core.study.belongings import withdraw
from cgn_core.study.orders import Places
from cgn_core.study.plan import Job, Plan, PlannedProblem
from cgn_core.study.receipts import is_up_to_date, marker_of

_BANNER = (
    b'<main><div class="notice failed" id="outdated"><strong>This page is out of date.</strong> '
    b"The study or its files have changed, and it has not finished since.</div>"
)


def outdated_markers(plan: Plan) -> list[Path]:
    """Return the markers of the jobs that are out of date or follow one that is, the last first."""
    due = []
    for name in plan.problems:
        own: list[Job] = []
        for stage in plan.stages(name):
            follows = bool(own)
            own += [job for job in stage if follows or not is_up_to_date(*job)]
        if any(job == "gather" for job, _ in own):  # a batch knows which outcomes it has lost
            own[:0] = [("replicate", order) for order in plan.problems[name].replicates]
        due += own
    if due or not is_up_to_date("index", plan.index_order()):
        due.append(("index", plan.index_order()))
    return [marker for job in reversed(due) if (marker := marker_of(*job)).exists()]


def withdraw_outdated(plan: Plan) -> None:
    """Set aside what was made from files that have changed since, and mark old pages as such.

    A run that the study lists is left to its job, which may find that the change is none to it.
    """
    places = plan.places
    for name, planned in plan.problems.items():
        if not marker_of("page", planned.order).exists():
            _mark(places.page(name))
            _withdraw_from_listed(planned, places)
    if not marker_of("index", plan.index_order()).exists():
        _mark(places.page("index"))
    for folder in places.results.glob("[!.]*/"):
        if folder.name not in plan.problems and _has_changed_files(folder):
            _mark(places.page(folder.name))
            shutil.rmtree(places.reports / folder.name, ignore_errors=True)
            shutil.rmtree(places.markers / folder.name, ignore_errors=True)
            withdraw(folder, places)


def _withdraw_from_listed(planned: PlannedProblem, places: Places) -> None:
    name, order = planned.order.problem, planned.order
    stores = [places.analysis(name), *(places.extra(name, kind) for kind in (DESIGN, REPLICATES))]
    stores += [
        run.path
        for run in runs_at(places.results / name)
        if run.solver not in order.labels or run.seed not in order.seeds
    ]
    for store in stores:
        if sources_in(attributes_of(store)) not in ({}, order.sources):
            if store == places.analysis(name):
                shutil.rmtree(places.tables(name), ignore_errors=True)
                shutil.rmtree(places.reports / name, ignore_errors=True)
            withdraw(store, places)


def _has_changed_files(folder: Path) -> bool:
    """Whether a problem that has left the study was fitted to files that have changed since."""
    for run in runs_at(folder)[:1]:
        attributes = attributes_of(run.path)
        file = (run.path.resolve() / attributes.get("problem_file", ".")).resolve()
        return file.is_file() and bool(changed_files(sources_in(attributes), file.parent))
    return False


def _mark(page: Path) -> None:
    if page.is_file() and _BANNER not in (content := page.read_bytes()):
        write_file(page, content.replace(b"<main>", _BANNER, 1))
