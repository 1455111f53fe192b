import json
import logging
import textwrap

import pytest
from hypothesis import HealthCheck, settings

import cgn_core as cgn
from tests.support.places import REFERENCE, example, missing

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    if not REFERENCE.is_dir():
        missing("the reference data are not beside the checkout, in ../shared/reference")
    return REFERENCE


@pytest.fixture
def write_problem(tmp_path):
    """Writes a problem file and its data. By default it observes `y` and estimates `k`."""

    def write(equations=None, data="TIME,DV\n1,1\n", name="problem", file="data.csv", **sections):
        content = data if isinstance(data, bytes) else textwrap.dedent(data).lstrip("\n").encode()
        (tmp_path / file).write_bytes(content)
        sections = {"parameters": {"k": [0.1, 10]}, "observe": {"y": {}}, **sections}
        sections["data"] = {"file": file, **sections.pop("data_options", {})}
        text = "".join(f"{key}: {json.dumps(value)}\n" for key, value in sections.items())
        if equations is not None:
            text += "equations: |\n" + textwrap.indent(textwrap.dedent(equations).strip(), "  ")
        path = tmp_path / f"{name}.yaml"
        path.write_text(text + "\n", "utf-8")
        return path

    return write


@pytest.fixture
def problem_of(write_problem):
    return lambda *arguments, **sections: cgn.load_problem(write_problem(*arguments, **sections))


@pytest.fixture(scope="session")
def theophylline():
    return example("theophylline")


@pytest.fixture(scope="session")
def pbpk():
    return example("pbpk_multidose")


@pytest.fixture(autouse=True)
def _notes_reach_caplog():
    """The command line takes the package's logger for itself."""
    yield
    logger = logging.getLogger("cgn_core")
    logger.handlers.clear()
    logger.propagate = True


def pytest_collection_modifyitems(items):
    """The long tests first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_slurm.py", "test_snakemake.py"))
