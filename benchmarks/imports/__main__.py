"""`python -m benchmarks.imports [SECTION ...]` rewrites the tables of docs/validation-imports.md.

CGN_CHECKOUTS names a folder that holds checkouts of the models' repositories, under their names.
"""

import logging
import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.common import publish

SECTIONS = ("nonmem_runs", "ddmore", "nlmixr2lib", "mrgsolve", "sbml_suite")


def main(sections: list[str]) -> None:
    if unknown := set(sections) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    if not os.environ.get("CGN_CHECKOUTS"):
        print("Imported models are skipped: CGN_CHECKOUTS names no folder of checkouts.")
        return
    checkouts = Path(os.environ["CGN_CHECKOUTS"]).absolute()
    logging.disable(logging.WARNING)
    for section in sections or SECTIONS:
        module = import_module(f"benchmarks.imports.{section}")
        if absent := [name for name in module.REPOSITORIES if not (checkouts / name).is_dir()]:
            print(f"{section} is skipped: {checkouts} has no checkout of {' or '.join(absent)}.")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            publish("validation-imports.md", section, module.measure(checkouts, Path(scratch)))


if __name__ == "__main__":
    main(sys.argv[1:])
