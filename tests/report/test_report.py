import csv
import json
import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urlparse

import pytest

import cgn_core as cgn
from cgn_core.cli.main import main
from cgn_core.report import style
from cgn_core.report.content import Subject
from cgn_core.report.pages import write_page
from tests.support.places import PROBLEMS, ROOT, example

pytestmark = pytest.mark.xdist_group("report")
MARKUP, FORMULA = "<img src=x onerror=alert(1)>$\\bad{$", "=HYPERLINK(1)"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    for solver in ("cgn", "pso", "bfgs"):
        cgn.fit(example("theophylline"), solver, 20, store=folder / f"{solver}.zarr", iterations=60)
    rows = [[subject, t, 2 * t + (t % 2) / 9] for subject in (MARKUP, FORMULA) for t in range(1, 5)]
    with (folder / "odd.csv").open("w") as file:
        csv.writer(file).writerows([["ID", "TIME", "DV"], *rows])
    odd = {
        "description": f"</script>{MARKUP}",
        "parameters": {"k": [0.1, 10], "s": [0.01, 1]},
        "random": [{"names": ["eta"], "omega": [[0.1]], "fixed": True}],
        "equations": "y = k * exp(eta) * t",
        "data": "odd.csv",
        "observe": {"y": {"sd": "s"}},
        "scenarios": {FORMULA: {"outputs": ["y"], "times": {"end": 1}}},
    }
    (folder / "odd <name>.yaml").write_text(json.dumps(odd))
    cgn.fit(cgn.load_problem(folder / "odd <name>.yaml"), points=4, store=folder / "odd.zarr")
    function = cgn.Problem.from_function(
        lambda x: x, [1, 2], {MARKUP: (0.1, 9), FORMULA: (0.1, 9)}, name="../index"
    )
    cgn.fit(function, points=8, store=folder / "function.zarr")
    stores = map(str, sorted(folder.glob("*.zarr")))
    options = ["--option", "threshold=likelihood"]  # that of the published limits
    assert main(["report", *stores, "--out", str(folder / "out"), *options]) == 0
    return folder / "out"


def test_every_page_is_clean_linked_offline_and_fits_a_narrow_window(report, browser):
    pages = sorted(report.glob("*.html"))
    assert [path.stem for path in pages] == ["index", "index_", "odd_name_", "theophylline"]
    page, complaints, requests = browser.new_page(viewport={"width": 380, "height": 800}), [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda what: complaints.append(what))
    page.on("request", lambda request: requests.append(request.url))
    for path in pages:
        page.goto(path.as_uri())
        for link in map(urlparse, page.evaluate("[...document.links].map(a => a.href)")):
            assert link.scheme == "file"
            assert Path(unquote(link.path)).is_file()
            assert not link.fragment or page.locator(f"#{link.fragment}").count()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert not complaints
    assert [url for url in requests if not url.startswith("data:")] == [
        path.as_uri() for path in pages
    ]


def test_the_page_opens_with_the_answer_and_responds(report, browser):
    page = browser.new_page()
    page.goto((report / "theophylline.html").as_uri())
    assert (
        page.locator(".answer")
        .inner_text()
        .startswith("The data determine 1 of 3 parameters (CL).")
    )
    picture, table = page.locator("figure").first, page.locator("table").first
    assert picture.locator("h3").inner_text() == "What the data determine"
    assert picture.locator("img").bounding_box()["y"] < 400 < table.bounding_box()["y"]
    assert table.locator("tbody tr").first.locator("td").all_inner_texts()[:5] == [
        "CL",
        "identifiable",
        "1.59",
        "1.23",
        "1.97",
    ]
    for expected in (["CL", "ka", "V"], ["V", "ka", "CL"]):
        table.get_by_role("button", name="upper").click()
        assert table.locator("tbody td:first-child").all_inner_texts() == expected
    page.locator("figure img").first.click()
    assert page.locator("dialog img").is_visible()
    page.keyboard.press("Escape")
    drawn = "document.querySelector('canvas').toDataURL()"
    before = page.evaluate(drawn)
    page.locator("[name=frame]").fill("8")
    assert page.evaluate(drawn) != before
    titles = page.locator("h3").all_inner_texts()
    assert {
        "Profile likelihoods",
        "Residuals",
        "How the data were read",
        "Convergence of the swarms",
        "Change after a restart",
        "Settings and versions",
    } <= set(titles)


def test_users_text_stays_text(report):
    for name in ("odd_name_", "index_"):
        html = (report / f"{name}.html").read_text()
        assert "&lt;img src=x" in html
        assert "<img src=x" not in html
    cells = [
        cell
        for path in report.glob("*/*.csv")
        for row in csv.reader(path.read_text("utf-8-sig").splitlines())
        for cell in row
    ]
    assert f"'{FORMULA}" in cells
    assert not [cell for cell in cells if re.match(r"[=+@]|-(?![\d.]|inf)", cell)]


def test_the_verdicts_download_as_numbers(report):
    rows = {
        row["parameter"]: row
        for row in csv.DictReader((report / "theophylline/verdicts.csv").read_text().splitlines())
    }
    assert float(rows["CL"]["upper"]) == pytest.approx(1.97110, rel=1e-3)
    assert list(rows) == ["ka", "CL", "V"]
    assert list(rows["CL"])[:6] == ["parameter", "verdict", "best", "lower", "upper", "shrinkage"]


def test_a_store_does_not_get_to_run_code_or_use_a_changed_problem(write_problem, tmp_path, capsys):
    (tmp_path / "model.py").write_text("def predict(x): return [x[0], x[0]]")
    black_box = write_problem(data="DV\n1\n2", python="model.py:predict")
    cgn.fit(cgn.load_problem(black_box), points=4, store=tmp_path / "box.zarr")
    shutil.copy(PROBLEMS / "ratio.csv", tmp_path)
    ratio = Path(shutil.copy(PROBLEMS / "ratio.yaml", tmp_path))
    cgn.fit(cgn.load_problem(ratio), points=4, store=tmp_path / "ratio.zarr")
    ratio.write_text(ratio.read_text().replace("* t", "+ t"))
    main(
        [
            "report",
            str(tmp_path / "box.zarr"),
            str(tmp_path / "ratio.zarr"),
            "--out",
            str(tmp_path / "out"),
        ]
    )
    assert re.search("runs your own code.*has changed since", capsys.readouterr().out, re.S)
    main(
        [
            "report",
            str(tmp_path / "box.zarr"),
            "--out",
            str(tmp_path / "out"),
            "--problem",
            str(black_box),
        ]
    )
    assert "The data determine" in capsys.readouterr().out


def test_an_analysis_that_the_first_release_stored_still_gets_its_page(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1.zip", tmp_path)
    study = cgn.open_study(tmp_path)
    subject = Subject(
        "old", [study["ratio", "cgn", 0]], ["cgn"], ["cgn"], study.analysis("ratio").load()
    )
    write_page(subject, tmp_path, "study")
    assert "did not examine the structure" in (tmp_path / "old.html").read_text()


@pytest.mark.parametrize(
    ("scale", "ends"),
    [("logit", (-9, 4)), ("logit", (0.3, 0.9)), ("correlation", (-5, 5)), ("log", (0.1, 0.4))],
)
def test_ticks_are_round_on_every_scale(scale, ends):
    _, (axes,) = style.panels(1)
    axes.set_xlim(*ends)
    style.natural_ticks(axes, "x", scale)
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert len(labels) > 1
    assert all(re.fullmatch(r"−?(\d(\.\d5?)?|0\.0+1|0\.9+|1e−\d)", text) for text in labels), labels
