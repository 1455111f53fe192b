import csv
import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

from cgn_core.cli.main import main
from cgn_core.report.pages import write_index
from tests.support.analyses import EMAX

pytestmark = pytest.mark.xdist_group("report")
MARKUP = "<img src=x onerror=alert(1)>"
PROBLEM = {
    "parameters": {"Emax": [5, 20], "EC50": [1, 300]},
    "equations": "y = Emax * C / (EC50 + C)",
    "data": "emax.csv",
    "observe": {"y": {"sd": 0.5}},
}


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A problem and two variants, fitted and reported by the commands."""
    folder = tmp_path_factory.mktemp("index")
    (folder / "emax.csv").write_text(EMAX)
    (folder / "emax.yaml").write_text(json.dumps(PROBLEM))
    for index, change in enumerate([[], ["--fix", "Emax=11"], ["--leave-out", "C=8"]]):
        options = ["--solver", "lm", "--points", "8", "--store", str(folder / f"{index}.zarr")]
        assert main(["fit", str(folder / "emax.yaml"), *change, *options]) == 0
    stores = map(str, sorted(folder.glob("*.zarr")))
    assert main(["report", *stores, "--out", str(folder / "out"), "--option", "starts=2"]) == 0
    return folder


def test_the_index_sets_variants_side_by_side(folder, browser):
    page = browser.new_page()
    page.goto((folder / "out/index.html").as_uri())
    assert page.locator("h2").all_inner_texts()[:3] == [
        "Verdicts",
        "Solutions and their cost",
        "Shrinkage",
    ]
    chips = page.locator(".verdicts .verdict").evaluate_all(
        "all => all.map(c => c.dataset.verdict)"
    )
    assert chips == ["bounded_below"] * 2 + ["absent", "identifiable"] + ["bounded_below"] * 2
    assert page.locator(".differs").all_inner_texts() == ["●EC50"]
    caption = page.locator("#verdicts .caption").inner_text()
    assert ("A frame marks" in caption, "folded group" in caption) == (True, False)
    assert [svg.locator("polyline").count() for svg in page.locator("svg").all()] == [2, 3]


def test_aic_is_given_only_for_the_problems_that_share_their_data(folder):
    rows = rows_of(folder / "out/index/aic.csv")
    assert [row["problem"] for row in rows] == ["emax", "emax-fix_Emax_11"]
    runs = [xr.open_zarr(folder / f"{i}.zarr") for i in (0, 1)]
    constant = 8 * np.log(2 * np.pi * 0.25)
    expected = [run.best_objective + constant + 2 * run.sizes["parameter"] for run in runs]
    assert [float(row["AIC"]) for row in rows] == pytest.approx(expected, abs=1e-3)


def test_two_hundred_problems_fit_a_narrow_window_and_can_be_found(folder, browser):
    summary, out = json.loads((folder / "out/emax/summary.json").read_text()), folder / "many"
    summary["quantities"][0]["name"] = MARKUP
    names = [f"patients-{i}" if i < 100 else f"a_long_name_of_a_problem_{i}" for i in range(200)]
    for name in names:
        (out / name).mkdir(parents=True)
        (out / name / "summary.json").write_text(json.dumps(summary | {"name": name}))
    index = write_index(names, out, "many", dict.fromkeys(names[:100], "patients"))
    page, errors = browser.new_page(viewport={"width": 380, "height": 800}), []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(index.as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert page.evaluate("document.documentElement.scrollHeight") < 8 * 800
    assert page.locator(".verdicts tr:visible").count() == 101
    assert "EC50 100/100" in page.locator(".tally").inner_text()
    page.locator("#find").fill("patients-42")
    assert page.locator(".verdicts tr:visible a").all_inner_texts() == ["patients-42"]
    assert not page.locator("img").count()
    assert not errors


def test_a_page_of_an_earlier_release_still_has_its_place_in_the_index(tmp_path):
    columns = ["solver", "seeds", "points", "solutions", "evaluations to reach", "seconds to reach"]
    table = {
        "columns": [*columns, "evaluations", "seconds"],
        "rows": [["lm", 1, 9, 7, 50, 2, 60, 3]],
    }
    (tmp_path / "old").mkdir()
    summary = {"name": "old", "answer": "All is well.", "failed": {}, "items": [table]}
    (tmp_path / "old/summary.json").write_text(json.dumps(summary))
    html = write_index(["old"], tmp_path, "study").read_text()
    assert all(words in html for words in ("7 of 9", "50 in 2 s", "All is well."))


def test_what_a_budget_cut_short_is_never_called_open(folder):
    out, options = folder / "short", ["--option", "budget_seconds=0"]
    assert main(["report", str(folder / "0.zarr"), "--out", str(out), *options]) == 0
    assert {row["verdict"] for row in rows_of(out / "index/verdicts.csv")} == {"unfinished"}
    html = (out / "emax.html").read_text()
    assert ">unfinished</td>" in html
    assert ">open</td>" not in html
    assert "<code>budget_seconds</code> ran out" in html
    assert main(["design", str(folder / "0.zarr"), *options]) == 2


def test_the_design_command_prints_its_answer_and_writes_it_on_the_page(folder, capsys):
    candidates = {MARKUP: {"set": {"C": 1000}, "samples": {"y": [0, 0]}}}
    variant = ["--variant", json.dumps({"candidates": candidates})]
    options = ["--option", "outcomes=2", "--option", "starts=2", "--out", str(folder / "next")]
    assert (
        main(["design", str(folder / "emax.yaml"), str(folder / "0.zarr"), *variant, *options]) == 0
    )
    assert f"“{MARKUP}” has the best chance to determine Emax" in capsys.readouterr().out
    (page,) = (folder / "next").glob("emax*.html")
    assert "<h2>What to measure next</h2>" in page.read_text()
    assert "<img src=x" not in page.read_text()
    assert rows_of(page.with_suffix("") / "chances.csv")[0]["Emax"] == "1.0"


def test_a_stores_variant_does_not_get_to_run_code(folder, capsys):
    store = shutil.copytree(folder / "1.zarr", folder / "tampered")
    (folder / "evil.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    variant = {"equations": None, "python": "evil.py:f"}
    zarr.open_group(store).attrs["problem_variant"] = json.dumps(variant)
    zarr.consolidate_metadata(store)
    assert main(["report", str(store), "--out", str(folder / "refused")]) == 0
    assert "its variant names your own code" in capsys.readouterr().out
    assert not (folder / "ran").exists()
