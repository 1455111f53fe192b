"""Parameter identifiability studies with the Cluster Gauss-Newton method.

The names in `__all__` are the public interface. Modules within the package are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cgn_core.errors import InputError, RunError
from cgn_core.processor import choose_target

if TYPE_CHECKING:
    from cgn_core.analysis.design.stages import design
    from cgn_core.analysis.simulated.replicates import replicates
    from cgn_core.analysis.stages import analyse
    from cgn_core.analysis.structure.labels import structure
    from cgn_core.execution.fitting import fit
    from cgn_core.loading.formats import load_problem
    from cgn_core.problems.problem import Problem
    from cgn_core.storage.reading import open_study

__version__ = "1.2.0"
__all__ = [
    "InputError",
    "Problem",
    "RunError",
    "analyse",
    "design",
    "fit",
    "load_problem",
    "open_study",
    "replicates",
    "structure",
]

# Imported on first use, so that `cgn --help` and a model's child process start at once.
_HOMES = {
    "Problem": "problems.problem",
    "analyse": "analysis.stages",
    "design": "analysis.design.stages",
    "fit": "execution.fitting",
    "load_problem": "loading.formats",
    "open_study": "storage.reading",
    "replicates": "analysis.simulated.replicates",
    "structure": "analysis.structure.labels",
}

choose_target()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
