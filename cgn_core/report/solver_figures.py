"""Figures about solvers: what they found, what it cost, and their own diagnostics."""

from collections.abc import Iterator

import matplotlib.figure
import numpy as np
import pandas as pd
import seaborn as sns
import xarray as xr

from cgn_core.report import style
from cgn_core.report.content import Figure, Subject

_MOST_SEEDS = 20  # drawn as curves
_SWARM_MEASURES = {
    "d": "d",
    "rho": "ρ",
    "sd_best": "SD(best point)",
    "sd_objective": "SD(best objective)",
    "sd_d": "SD(d)",
    "sd_rho": "SD(ρ)",
}


def _legend(figure: matplotlib.figure.Figure, subject: Subject, solvers: list[str]) -> None:
    style.legend(figure, {name: style.line_of(name, subject.solvers) for name in solvers})


def progress(subject: Subject, best: float, threshold: float) -> Figure:
    figure, (found, falling) = style.panels(2, 2, 3.6)
    margin = threshold - best
    # A likelihood may be negative, and an exact fit has no size: then heights above the best.
    shift = best if subject.objective_name != "SSR" or best < 1e-3 * margin else 0.0
    floor = 1e-3 * margin if shift else 0.0
    levels = np.geomspace(max(best - shift, floor, 1e-300), 10 * margin + best - shift, 200)
    for solver, runs in subject.by_solver(_MOST_SEEDS).items():
        look = {**style.line_of(solver, subject.solvers), "linewidth": 1.3, "alpha": 0.85}
        for run in runs:
            objective = np.nan_to_num(run["objective"].values, nan=np.inf) - shift
            found.step(
                levels,
                np.searchsorted(np.sort(objective[-1]), levels, "right"),
                where="post",
                **look,
            )
            falling.plot(
                run["evaluations"].values,
                np.maximum(np.median(objective, axis=1), floor).clip(1e-100, 1e100),
                **look,
            )
    name = subject.objective_name + " above best" * bool(shift)
    found.axvline(threshold - shift, color=style.FAINT, linestyle="--", linewidth=1)
    falling.axhline(threshold - shift, color=style.FAINT, linestyle="--", linewidth=1)
    found.set(xlabel=f"threshold on {name}", ylabel="solutions found", ylim=(0, None))
    falling.set(xlabel="model evaluations", ylabel=f"median {name}")
    for axes, which in ((found, "x"), (falling, "x"), (falling, "y")):
        style.logarithmic(axes, which)
    _legend(figure, subject, list(subject.by_solver()))
    caption = (
        "One line a seed. Left: how many final points are at or below each threshold; higher "
        "is better. "
        "Right: the cluster's median as evaluations are spent; further left is cheaper. The dashed "
        "line is the threshold for a solution."
    )
    return style.finished(figure, "Solutions and their cost", caption)


def across_seeds(comparison: xr.Dataset, subject: Subject) -> Figure:
    frame = comparison[["run_solver", "run_solutions", "run_evaluations_to_reach"]].to_dataframe()
    order = list(dict.fromkeys(frame["run_solver"]))
    figure, panels = style.panels(2, 2, 0.5 + 0.3 * len(order))
    palette = {name: style.colour_of(name, subject.solvers) for name in order}
    for axes, column in zip(panels, ("run_solutions", "run_evaluations_to_reach"), strict=True):
        sns.stripplot(
            frame,
            x=column,
            y="run_solver",
            hue="run_solver",
            order=order,
            orient="y",
            palette=palette,
            size=7,
            alpha=0.7,
            jitter=False,
            legend=False,
            ax=axes,
        )
        axes.set(xlabel=column.removeprefix("run_").replace("_", " "), ylabel="")
        axes.set_yticks(range(len(order)), [style.short(name) for name in order])
    most = float(comparison["run_points"].max())
    panels[0].set_xlim(-0.03 * most, 1.03 * most)
    if frame["run_evaluations_to_reach"].notna().any():
        style.logarithmic(panels[1], "x")
    return style.finished(
        figure,
        "Solvers across seeds",
        "One dot a seed. More solutions for fewer evaluations is better.",
    )


def swarm_traces(subject: Subject) -> Iterator[Figure]:
    swarms = {
        name: runs for name, runs in subject.by_solver(_MOST_SEEDS).items() if "rho" in runs[0]
    }
    if not swarms:
        return
    figure, panels = style.panels(len(_SWARM_MEASURES), 3)
    for axes, (name, title) in zip(panels, _SWARM_MEASURES.items(), strict=True):
        for solver, runs in swarms.items():
            for run in runs:
                axes.plot(
                    np.maximum(run[name].values, 1e-12),
                    **style.line_of(solver, subject.solvers),
                    linewidth=1,
                )
        axes.set(title=title, xlabel="iteration")
        if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
            style.logarithmic(axes, "y")
    _legend(figure, subject, list(swarms))
    caption = (
        "d is the widest interquartile range among the particles' best points, and ρ is near "
        "0 when "
        "they lie on a line. The others are standard deviations over recent iterations, "
        "which fall as "
        "the swarm settles. Zero is drawn at 1e−12."
    )
    yield style.finished(figure, "Convergence of the swarms", caption)


def reset_moves(subject: Subject, threshold: float) -> Iterator[Figure]:
    frames = [
        pd.DataFrame(
            100 * run["reset_move"].values[run["objective"][-1].values <= threshold, :24]
        ).assign(method=solver)
        for solver, runs in subject.by_solver(_MOST_SEEDS).items()
        for run in runs
        if "reset_move" in run
    ]
    moves = (
        pd.concat(frames).replace([np.inf, -np.inf], np.nan).dropna() if frames else pd.DataFrame()
    )
    if moves.empty:
        return
    methods = list(dict.fromkeys(moves["method"]))
    palette = {name: style.colour_of(name, subject.solvers) for name in methods}
    figure, panels = style.panels(moves.shape[1] - 1, 4, 2.0)
    for index, (axes, name) in enumerate(
        zip(panels, subject.runs[0]["parameter"].values, strict=False)
    ):
        change = moves[index].clip(-200, 200).to_numpy()
        method = moves["method"].to_numpy()
        sns.violinplot(
            x=method,
            y=change,
            hue=method,
            order=methods,
            palette=palette,
            cut=0,
            inner=None,
            density_norm="width",
            linewidth=0.8,
            legend=False,
            ax=axes,
        )
        reach = max(5.0, 1.1 * abs(change).max())
        axes.set(
            title=style.short(name),
            ylabel="" if index % 4 else "change, %",
            xticks=[],
            ylim=(-reach, reach),
        )
    _legend(figure, subject, methods)
    caption = (
        "How far each parameter moved between the first end point and the last, among "
        "solutions whose "
        "objective did not change. A parameter that can move for free is not identifiable."
    )
    yield style.finished(figure, "Change after a restart", caption)
