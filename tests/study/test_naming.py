"""Each subject gets files of its own, whatever its ID."""

import os

import pytest

import cgn_core as cgn
from cgn_core.study.plan import Plan
from tests.support.places import ROOT


@pytest.fixture
def names(tmp_path, write_problem, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def by_subject(*subjects, solvers="[lm]"):
        write_problem("y = k", "ID,DV\n" + "".join(f"{subject},1\n" for subject in subjects))
        (file := tmp_path / "study.yaml").write_text(
            f"study: s\nsolvers: {solvers}\n"
            "problems: {p: {file: problem.yaml, each_subject: true}}"
        )
        return {own.order.subject: name for name, own in Plan([file], {}, ROOT).problems.items()}

    return by_subject


@pytest.mark.parametrize(
    "subjects",
    [("Müller", "Möller", "M_ller"), ("张", "李", "王"), tuple("x" * 95 + end for end in "abc")],
)
def test_ids_with_one_safe_name_are_told_apart(names, subjects):
    first, _, last = subjects
    found = names(*subjects)
    assert len(set(found.values())) == 3
    assert names(first, last) == {first: names(first)[first], last: found[last]}
    assert found[first] == names(first)[first]


def test_case_sets_names_apart_only_where_the_file_system_does(names, monkeypatch):
    monkeypatch.setattr(os.path, "lexists", lambda path: False)
    assert names("a", "A") == {"a": "p-a", "A": "p-A"}
    monkeypatch.setattr(os.path, "lexists", lambda path: path.name == "STUDY.YAML")
    assert len({name.lower() for name in names("a", "A").values()}) == 2
    with pytest.raises(cgn.InputError, match="labels differ only in case"):
        names("a", solvers="{lm: , LM: {solver: lm}}")
