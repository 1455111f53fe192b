"""Models that are Python functions or outside programs. Both run the user's code."""

import importlib.util
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cgn_core.arrays import Floats
from cgn_core.errors import InputError, suggest
from cgn_core.files.text import decode
from cgn_core.models import sandbox
from cgn_core.models.outcomes import Cause, Simulation
from cgn_core.models.sandbox import CallFailedError, Sandbox, describe_exit, end_process_group

Seconds = Annotated[float, Field(gt=0, le=2e6)]
Function = Callable[[Floats], Any]


@dataclass(frozen=True)
class FunctionInFile:
    """Stands for the function until it is needed, so that only its address travels to workers."""

    path: Path
    name: str

    def load(self) -> Function:
        spec = importlib.util.spec_from_file_location(f"_cgn_model_{self.path.stem}", self.path)
        if spec is None or spec.loader is None:
            raise InputError(f"{self.path}: not a Python file.")
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(self.path.parent))
        try:
            # From the source: cached bytecode can miss an edit made within the same second.
            exec(compile(self.path.read_bytes(), self.path, "exec"), module.__dict__)
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.path}: cannot be imported: {_describe(error)}") from None
        function: Function | None = getattr(module, self.name, None)
        if not callable(function):
            names = [name for name, value in vars(module).items() if callable(value)]
            raise InputError(f"{self.path}: no function {self.name!r}. {suggest(self.name, names)}")
        return function


def _describe(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    where = (
        "" if frame.filename == __file__ else f" ({Path(frame.filename).name}, line {frame.lineno})"
    )
    return f"{type(error).__name__}: {error}{where}"


def _checked(function: Function, observations: int, x: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            answer = function(x.copy())
    except CallFailedError:
        raise
    except (Exception, SystemExit) as error:
        raise CallFailedError(Cause.RAISED, _describe(error)) from None
    wanted = (*x.shape[:-1], observations)
    try:
        values = np.asarray(answer)
        values = np.where(values.imag == 0, values.real, np.nan).astype(float)
    except (TypeError, ValueError):
        raise CallFailedError(Cause.WRONG_SHAPE, f"it returned {answer!r:.80}") from None
    if values.shape != wanted and values.squeeze().shape != tuple(n for n in wanted if n != 1):
        raise CallFailedError(Cause.WRONG_SHAPE, f"shape {values.shape}, not {wanted}")
    return values.reshape(wanted)


def _prepare(function: Function | FunctionInFile, observations: int) -> Function:
    loaded = function.load() if isinstance(function, FunctionInFile) else function
    return partial(_checked, loaded, observations)


@dataclass
class BlackBox:
    """A plain function takes one point; a vectorised one takes (points, parameters)."""

    function: Function | FunctionInFile
    observations: int
    vectorized: bool = False
    timeout: float | None = None  # of one call
    isolated: bool = False
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return BlackBox, (
            self.function,
            self.observations,
            self.vectorized,
            self.timeout,
            self.isolated,
        )

    def load(self) -> None:
        """Import the user's code, without calling it."""
        build = partial(_prepare, self.function, self.observations)
        if self.timeout is not None and not sandbox.IS_AVAILABLE:
            raise InputError("timeout: a Python function cannot be given one on Windows.")
        isolated = self.isolated and sandbox.IS_AVAILABLE
        self._local.call = Sandbox(build, self.timeout) if isolated else build()

    def simulate(self, x: Floats) -> Simulation:
        simulation = Simulation.empty(len(x), self.observations)
        if not hasattr(self._local, "call"):
            self.load()
        spans = [(0, len(x))] if self.vectorized and len(x) else [(i, i + 1) for i in range(len(x))]
        for start, stop in spans:
            self._fill(simulation, x, start, stop)
        return simulation

    def _fill(self, simulation: Simulation, x: Floats, start: int, stop: int) -> None:
        try:
            simulation.prediction[start:stop] = self._local.call(
                x[start:stop] if self.vectorized else x[start]
            )
        except CallFailedError as failure:
            if stop - start == 1:
                simulation.fail(start, failure.cause, failure.message)
                return
            middle = (start + stop) // 2  # halve the batch until the culprits stand alone
            self._fill(simulation, x, start, middle)
            self._fill(simulation, x, middle, stop)


@dataclass(frozen=True)
class Command:
    """A program run without a shell in a scratch directory of its own.

    It reads `parameters.csv` (a row of names, a row of values) and writes `predictions.csv`.
    """

    arguments: Sequence[str]
    parameter_names: Sequence[str]
    timeout: float | None

    def __call__(self, x: Floats) -> Floats:
        with tempfile.TemporaryDirectory(prefix="cgn-", ignore_cleanup_errors=True) as name:
            scratch = Path(name)
            given, answer = scratch / "parameters.csv", scratch / "predictions.csv"
            rows = (self.parameter_names, map(repr, x.tolist()))
            given.write_text("".join(",".join(row) + "\n" for row in rows), "utf-8")
            self._run(
                [
                    a.replace("{parameters}", str(given)).replace("{predictions}", str(answer))
                    for a in self.arguments
                ],
                scratch,
            )
            if not answer.is_file():
                raise CallFailedError(Cause.WRONG_SHAPE, "it wrote no predictions.csv")
            return _read_predictions(decode(answer.read_bytes(), answer.name))

    def _run(self, arguments: list[str], scratch: Path) -> None:
        with tempfile.TemporaryFile() as output:
            process = subprocess.Popen(
                arguments,
                cwd=scratch,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            try:
                status = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                raise CallFailedError(
                    Cause.TIMED_OUT, f"not done within {self.timeout:g} s"
                ) from None
            finally:
                end_process_group(process)
            if status:
                output.seek(max(0, output.seek(0, 2) - 300))
                last_words = " ".join(output.read().decode(errors="replace").split())
                cause = Cause.CRASHED if status < 0 else Cause.RAISED
                raise CallFailedError(cause, f"{describe_exit(status)}: {last_words}")


def _read_predictions(text: str) -> Floats:
    """Numbers between commas or white space, after a line of titles if there is one."""
    lines = [
        line.replace(",", " ").replace("NA", "nan").split() for line in text.strip().splitlines()
    ]
    for skipped in (0, 1):
        try:
            return np.array([float(word) for line in lines[skipped:] for word in line])
        except ValueError as error:
            reason = str(error)
    raise CallFailedError(Cause.WRONG_SHAPE, f"predictions.csv: {reason}")
