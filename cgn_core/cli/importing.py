"""`cgn import`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("file", type=Path, metavar="FILE")
    command.add_argument("--out", type=Path, required=True, metavar="PROBLEM.yaml")
    command.add_argument(
        "--data", type=Path, metavar="FILE", help="the data (default: a control stream's $DATA)"
    )
    for flag, metavar, purpose in (
        ("--observe", "NAME", "what the data measure (default: what has a residual error)"),
        ("--estimate", "A,B", "the only values to estimate (default: those that are not fixed)"),
    ):
        command.add_argument(
            flag, type=_names, action="extend", default=[], metavar=metavar, help=purpose
        )
    command.add_argument(
        "--model", default="", metavar="NAME", help="one of an R script's models, by name or line"
    )
    command.add_argument("--force", action="store_true", help="replace PROBLEM.yaml if it exists")


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def run(arguments: Namespace) -> None:
    from cgn_core.loading.importing.conversion import import_model
    from cgn_core.loading.importing.draft import Wishes

    observe = list(dict.fromkeys(arguments.observe))
    wishes = Wishes(arguments.data, observe, arguments.estimate, arguments.model)
    notes = import_model(arguments.file, arguments.out, wishes, arguments.force)
    print(f"Wrote {arguments.out}. What was assumed:", *(f"- {note}" for note in notes), sep="\n")
