import textwrap

import pytest

import cgn_core as cgn
from cgn_core.loading.importing.conversion import import_model
from cgn_core.loading.importing.draft import Wishes


@pytest.fixture
def imported(tmp_path):
    """Imports a model's text, and loads what was written in another folder."""

    def load(model, data, observe=(), estimate=(), chosen=""):
        file, table, out = tmp_path / "model.txt", tmp_path / "data.csv", tmp_path / "out/p.yaml"
        file.write_text(textwrap.dedent(model).lstrip("\n"), "utf-8")
        table.write_text(textwrap.dedent(data).lstrip("\n"), "utf-8")
        import_model(file, out, Wishes(table, observe, estimate, chosen), replace=True)
        return cgn.load_problem(out)

    return load
