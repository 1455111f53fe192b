"""The analysis and design behind a command's report, kept beside it for the next call."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from cgn_core.analysis.cache import cached_analysis
from cgn_core.analysis.options import AnalysisOptions
from cgn_core.execution.evaluators import Evaluator
from cgn_core.storage.reading import ANALYSIS, DESIGN, save_dataset


class ReportCache:
    def __init__(self, report: Path, name: str) -> None:
        self._folder = report / ".cache" / name
        self.outcomes = self._folder / f"{DESIGN}.outcomes"

    def analysis(
        self,
        evaluator: Evaluator,
        runs: Sequence[xr.Dataset],
        labels: Sequence[str],
        options: AnalysisOptions,
        others: Sequence[Path] = (),
    ) -> xr.Dataset:
        """`others` are further stores that may hold it already, such as a study's."""
        store, checkpoint = self._folder / ANALYSIS, self._folder / "checkpoint"
        result = cached_analysis(evaluator, runs, labels, options, [store, *others], checkpoint)
        save_dataset(result, store, as_zip=True)
        return result
