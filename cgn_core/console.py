"""How every command talks: notes on standard error, and errors as one message."""

import io
import logging
import os
import sys
from collections.abc import Callable

from cgn_core.errors import InputError, RunError


def show_notes() -> None:
    logger = logging.getLogger("cgn_core")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False


def exit_status(command: Callable[[], object]) -> int:
    """2 for bad input, 1 for a run that could not go on, 130 after Ctrl-C."""
    show_notes()
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may lie outside its code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command()
        sys.stdout.flush()
    except BrokenPipeError:  # `| head` has read enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0
