"""Which figures and tables go on which page, and writing the pages."""

import base64
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

import cgn_core
from cgn_core.analysis.comparison import compare, threshold_from_runs
from cgn_core.analysis.run_points import Points, cluster_at, scaled
from cgn_core.files.writing import write_file
from cgn_core.report import (
    fit_figures,
    overview,
    parameter_figures,
    prediction_figures,
    solver_figures,
    style,
    tables,
)
from cgn_core.report.content import Section, Subject, Table, display, prose
from cgn_core.report.design_tables import next_experiments
from cgn_core.report.earlier import upgraded
from cgn_core.report.glance import Glance
from cgn_core.report.overlays import overlay
from cgn_core.report.replicate_items import replicate_items
from cgn_core.report.summaries import Summary, listed_sources, read_summary, summary_of
from cgn_core.storage.trajectory import FINISHED

_SUMMARY = "summary.json"  # what the index needs of a page


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("cgn_core.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"display": display, "prose": prose}
    environment.globals["version"] = cgn_core.__version__
    return environment


def _render(template: str, path: Path, **values: Any) -> None:
    write_file(path, _templates().get_template(template).render(**values))


def write_page(subject: Subject, directory: Path, study: str, compact: bool = False) -> None:
    """Write `<name>.html`, and its CSV files into `<name>/` or, if `compact`, into the page.

    The name must be fit for a file's.
    """
    if subject.analysis is not None:
        subject = replace(subject, analysis=upgraded(subject.analysis))
    folder = directory / subject.name
    folder.mkdir(parents=True, exist_ok=True)
    summary = summary_of(subject)
    with style.theme():
        sections = _sections(subject, summary) if subject.runs else []
        # Below the answer, which is the first.
        sections[1:1] = [
            Section("What to measure next", next_experiments(subject)),
            Section("Replicates", replicate_items(subject)),
        ]
    for section in sections:
        section.items = [item for item in section.items if not isinstance(item, Table) or item.rows]
    sections = [section for section in sections if section.items]
    _remove_former_tables(folder)
    for table in (item for own in sections for item in own.items if isinstance(item, Table)):
        if compact:
            table.link = f"data:text/csv;base64,{base64.b64encode(table.as_csv()).decode()}"
        else:
            table.link = f"./{quote(subject.name)}/{table.name}.csv"
            table.write_csv(folder)
            summary.tables.append(f"{table.name}.csv")
    _render(
        "problem.html",
        directory / f"{subject.name}.html",
        study=study,
        sections=sections,
        cautions=_cautions(subject),
        **vars(summary),
    )
    write_file(folder / _SUMMARY, json.dumps(asdict(summary)))


def _remove_former_tables(folder: Path) -> None:
    """Remove only what the former page wrote, as the folder may hold the user's files too."""
    with suppress(OSError, ValueError):
        for name in json.loads((folder / _SUMMARY).read_text()).get("tables", ()):
            (folder / Path(name).name).unlink(missing_ok=True)


def write_index(
    names: Sequence[str],
    directory: Path,
    study: str,
    families: Mapping[str, str] | None = None,
    sources: Mapping[str, str] | None = None,
) -> Path:
    """Write the page that sets the problems side by side, from what their own pages saved.

    `families` has the name under which each variant or subject is compared with its like, and
    `sources` the digests of the study's own files.
    """
    problems = [read_summary((directory / name / _SUMMARY).read_text()) for name in names]
    glance = Glance.of(problems, families or {})
    for table in glance.tables():
        table.write_csv(directory / "index")
    overlays = [overlay(family) for family in glance.families if len(family.analysed) > 1]
    files = [*listed_sources(sources or {}), *(file for own in problems for file in own.sources)]
    _render(
        "index.html",
        directory / "index.html",
        study=study,
        glance=glance,
        overlays=overlays,
        sources=list(dict.fromkeys(map(tuple, files))),
    )
    return directory / "index.html"


def _cautions(subject: Subject) -> list[str]:
    source = subject.replicates if subject.analysis is None else subject.analysis
    cautions = [] if source is None else list(source.attrs.get("warnings", ()))
    for label, run in zip(subject.labels, subject.runs, strict=True):
        if run.attrs["status"] != FINISHED:
            cautions.append(
                f"{label} seed {run.attrs['seed']} is not finished; it is shown as far as it got."
            )
    own = {
        label: run.attrs["warning"]
        for label, run in zip(subject.labels, subject.runs, strict=True)
        if "warning" in run.attrs
    }
    return cautions + [f"{label}: {text}" for label, text in own.items() if text not in cautions]


def _sections(subject: Subject, summary: Summary) -> list[Section]:
    """The `summary` gets what they find of the solvers."""
    analysis, run, objective = subject.analysis, subject.runs[0], subject.objective_name
    if analysis is None:
        best, threshold = (
            min(float(r.attrs["best_objective"]) for r in subject.runs),
            threshold_from_runs(subject.runs),
        )
        comparison, named = compare(subject.runs, subject.labels, threshold), {}
        accepted = Points.join([cluster_at(r, -1).within(threshold) for r in subject.runs]).z
    else:
        best, threshold = analysis.attrs["best_objective"], analysis.attrs["threshold"]
        comparison, named = analysis, {table.name: table for table in tables.of_analysis(analysis)}
        # A logarithm with a positive range is on a log scale in the run alone.
        run = run.assign(scale=("parameter", analysis["scale"].values))
        accepted = scaled(run, analysis["accepted_x"].values)

    def present(*names: str) -> list[Any]:
        return [named[name] for name in names if name in named]

    fits = fit_figures.Fits.of(subject, threshold)
    solvers, shrinkage = (
        tables.solvers(comparison, threshold, objective),
        tables.shrinkage(comparison),
    )
    summary.add_solvers(solvers, shrinkage)
    margin = 1.0 if objective != "SSR" else (threshold - best) / 3.84
    return [
        Section(
            "Answer",
            ([] if analysis is None else [overview.intervals(analysis, run)])
            + present("verdicts", "derived", "combinations")
            + (present("modes") if analysis is not None and analysis.sizes["mode"] > 1 else []),
        ),
        Section(
            "Profiles",
            _evidence(analysis, run, objective)
            + present("profiles", "bootstrap", "suggested_ranges"),
        ),
        Section(
            "Fit",
            [
                *fit_figures.over_data(fits),
                tables.reading([] if analysis is None else analysis.attrs.get("reading", [])),
                fit_figures.residuals(fits),
                *(
                    [prediction_figures.predictive_check(analysis)]
                    if analysis is not None and "vpc_time" in analysis
                    else []
                ),
                *present("random_effects", "individual_estimates"),
            ],
        ),
        Section(
            "Predictions",
            [prediction_figures.bands(analysis), *present("exposure")]
            if analysis is not None and "band" in analysis
            else [],
        ),
        Section(
            "Solutions",
            [
                *_solutions(run, accepted, analysis),
                shrinkage,
                *present("accepted"),
            ],
        ),
        Section(
            "Solvers",
            [
                solvers,
                solver_figures.across_seeds(comparison, subject),
                solver_figures.progress(subject, best, threshold),
                parameter_figures.movement(subject, threshold),
                tables.swarms(subject),
                *solver_figures.swarm_traces(subject),
                tables.end_points(subject, best, margin),
                *solver_figures.reset_moves(subject, threshold),
                tables.failures(subject),
                tables.runs(comparison),
            ],
        ),
        Section("Settings", [tables.settings(subject)]),
    ]


def _evidence(analysis: xr.Dataset | None, run: xr.Dataset, objective: str) -> list[Any]:
    if analysis is None:
        return []
    figure = parameter_figures.profiles(analysis, run, objective)
    attributes = analysis.attrs
    figure.caption += (
        f" The best {objective} is {attributes['best_objective']:.6g} and the threshold "
        f"{attributes['threshold']:.6g}: {attributes['threshold_rule']}."
    )
    return [figure]


def _solutions(run: xr.Dataset, accepted: np.ndarray, analysis: xr.Dataset | None) -> list[Any]:
    if not len(accepted):
        return []
    accepted = accepted[:: 1 + len(accepted) // 5000]
    pairs = [parameter_figures.pairs(run, accepted, analysis)] if run.sizes["parameter"] > 1 else []
    return [parameter_figures.spreads(run, accepted), *pairs]
