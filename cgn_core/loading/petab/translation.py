"""A PEtab problem of either format."""

from pathlib import Path

from cgn_core.files.documents import Document
from cgn_core.loading.petab.assembly import PetabAssembly
from cgn_core.loading.petab.files import read_petab
from cgn_core.loading.petab.format1 import Format1
from cgn_core.loading.petab.format2 import Format2
from cgn_core.loading.petab.index import petab_format
from cgn_core.problems.problem import Problem


def translated(path: Path, document: Document) -> PetabAssembly:
    files = read_petab(path, document)
    return Format1(files) if petab_format(document) == 1 else Format2(files, document)


def petab_problem(path: Path, document: Document) -> Problem:
    return translated(path, document).problem()
