"""The DDMoRe repository's control streams. They come without data, so each gets three rows."""

import re
import zipfile
from collections import Counter
from pathlib import Path

import cgn_core as cgn
from benchmarks.common import table
from benchmarks.imports.libraries import refusal
from cgn_core.loading.importing.conversion import draft_of
from cgn_core.loading.importing.draft import Wishes
from cgn_core.loading.importing.writing import problem_text

REPOSITORIES = ("nonmem2rx",)
_IMPORTS = "imports and loads"
_SUFFIXES = (".mod", ".ctl", ".txt")
_PLAIN_ROW = {"RATE": 0, "SS": 0, "II": 0, "ADDL": 0}


def _streams(checkouts: Path, scratch: Path) -> list[Path]:
    with zipfile.ZipFile(checkouts / "nonmem2rx/inst/ddmore.zip") as archive:
        archive.extractall(scratch)
    files = [*scratch.glob("ddmore/*/*"), *checkouts.glob("nonmem2rx/inst/mods/DDMODEL*/*")]
    return sorted(
        file
        for file in files
        if file.suffix.lower() in _SUFFIXES and not file.name.startswith("Output")
    )


def _has_own_likelihood(stream: Path) -> bool:
    """Counts, scores or times to an event. Values below a limit are continuous data."""
    code = re.sub(";.*", "", stream.read_text(errors="replace")).upper()
    methods = " ".join(re.findall(r"(?ms)^\s*\$EST(.*?)(?=^\s*\$|\Z)", code))
    flagged = re.search(r"F_FLAG\s*=\s*[12]", code) and "PHI(" not in code
    is_normal = re.search(r"\b(EPS|ERR)\(", code) and not re.search(r"\bLIKE|-2L", methods)
    return bool(flagged or not is_normal)


def _outcome(stream: Path, scratch: Path) -> str:
    try:
        draft = draft_of(stream, Wishes())
        columns = [name.split("=") for name in draft.data["names"].split()]
        is_dosed = int(any("AMT" in names for names in columns))
        rows = [
            _PLAIN_ROW
            | {"TIME": time, "AMT": 100 * dose, "EVID": dose, "MDV": dose, "DV": 1 - dose}
            for time, dose in enumerate((is_dosed, 0, 0))
        ]
        lines = [
            ",".join(str(row.get(names[0], row.get(names[-1], 1))) for names in columns)
            for row in rows
        ]
        (scratch / "rows.csv").write_text("\n".join([*lines, ""]))
        draft.data = {key: draft.data[key] for key in draft.data if key not in ("ignore", "keep")}
        (scratch / "stream.yaml").write_text(problem_text(draft, stream.name, "rows.csv")[0])
        cgn.load_problem(scratch / "stream.yaml")
    except cgn.InputError as error:
        return refusal(error)
    return _IMPORTS


def measure(checkouts: Path, scratch: Path) -> str:
    streams = _streams(checkouts, scratch)
    outcomes = {stream: _outcome(stream, scratch) for stream in streams}
    others = [outcomes.pop(stream) for stream in streams if _has_own_likelihood(stream)]
    counts = Counter(outcomes.values())
    summary = (
        f"Of {len(outcomes)} streams with continuous data, **{counts[_IMPORTS]}** import "
        f"({counts[_IMPORTS] / len(outcomes):.0%}). Of the {len(others)} with a likelihood of "
        f"their own, {len(others) - others.count(_IMPORTS)} are refused."
    )
    return f"{summary}\n\n{table(['outcome', 'streams'], counts.most_common())}"
