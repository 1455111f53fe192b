"""Arguments. Each command's code is imported only when it runs."""

import argparse
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import cgn_core
from cgn_core.cli import importing
from cgn_core.console import exit_status
from cgn_core.solvers.registry import (
    DEFAULT_POPULATION_POINTS,
    DEFAULT_SOLVER,
    SOLVERS,
)


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected name=value, not {text!r}")
    return name.strip(), value.strip()


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="cgn",
        description="Find which parameters of a model the data determine.",
        allow_abbrev=False,
    )
    main.add_argument("--version", action="version", version=f"cgn-core {cgn_core.__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    def assignments(to: argparse.ArgumentParser, flag: str, purpose: str) -> None:
        to.add_argument(
            flag,
            type=_assignment,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help=f"{purpose}; may be repeated",
        )

    init = command("init", "make a directory in which to run studies")
    init.add_argument("directory", type=Path, metavar="DIR")

    check = command("check", "validate a problem, a study or a data file")
    check.add_argument("file", type=Path, metavar="FILE")

    importer = command("import", "write a problem file from a NONMEM, nlmixr2 or mrgsolve model")
    importing.add_arguments(importer)
    importer.set_defaults(command="importing")

    simulate = command("simulate", "print the predictions at one point as CSV")
    fit = command("fit", "move a cluster of points toward the data")
    design = command("design", "say which experiment would determine what is open")
    for each in (simulate, fit):
        each.add_argument("problem", type=Path, metavar="PROBLEM")
    for each in (check, simulate, fit, design):
        each.add_argument("--subject", metavar="ID", help="use only this subject's rows")
        each.add_argument(
            "--variant", metavar="YAML", help="keys to lay over the problem file, or a file of them"
        )
        assignments(each, "--fix", "a parameter to hold at a value, or at `start`")
        assignments(each, "--leave-out", "a column, and the value whose rows to leave out")
    for each in (fit, design):
        each.add_argument(
            "--workers", type=int, default=0, help="local Dask workers (default: none)"
        )
    assignments(simulate, "--set", "a parameter or constant, in place of its start value")
    simulate.add_argument(
        "--scenario", metavar="NAME", help="predict this scenario instead of the data"
    )

    fit.add_argument(
        "--solver",
        help=f"{', '.join(SOLVERS)} (default: {DEFAULT_SOLVER})",
    )
    fit.add_argument(
        "--points",
        type=int,
        help=f"the cluster's size (default: 250; {DEFAULT_POPULATION_POINTS} for a population)",
    )
    fit.add_argument(
        "--start",
        action="store_true",
        help="begin at the `start` values: with them alone, or as the first of --points",
    )
    fit.add_argument("--seed", type=int, default=0, help="of the first cluster (default: 0)")
    fit.add_argument("--iterations", type=int, help="the most to run (default: the solver's own)")
    fit.add_argument(
        "--store", type=Path, metavar="PATH", help="a Zarr store to write, or to continue"
    )
    assignments(fit, "--option", "an option of the solver")

    design.add_argument(
        "paths",
        type=Path,
        nargs="+",
        metavar="PROBLEM|STORE",
        help="a problem file, stores of its runs, or both; without a store it is fitted first",
    )
    design.add_argument("--out", type=Path, metavar="DIR", help="write a report there too")
    assignments(design, "--option", "an option of the design or of the analysis")

    report = command("report", "analyse stores and write an HTML report")
    report.add_argument(
        "stores",
        type=Path,
        nargs="+",
        metavar="STORE",
        help="a run's store, or a study's results directory",
    )
    report.add_argument("--out", type=Path, required=True, metavar="DIR")
    report.add_argument(
        "--problem",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="the stores' problem, if it has moved or runs your own code",
    )
    report.add_argument(
        "--no-analysis", action="store_true", help="compare the runs, without verdicts"
    )
    report.add_argument(
        "--no-design", action="store_true", help="do not try the problems' `candidates`"
    )
    assignments(report, "--option", "an option of the analysis")

    status = command("status", "show how far runs have come")
    status.add_argument(
        "path",
        type=Path,
        nargs="?",
        default=Path("results"),
        metavar="PATH",
        help="a store, a study's results, or all results (default)",
    )
    return main


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    return exit_status(lambda: import_module(f"cgn_core.cli.{arguments.command}").run(arguments))
