"""A site's `worker_setup` lines, for every process that loads a model."""

import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cgn_core.errors import InputError

# `module` is a shell function, which not every shell hands on.
_FIND_MODULE = (
    "type module >/dev/null 2>&1 || for file in /etc/profile.d/{modules,lmod,z00_lmod}.sh; do "
    '[ -r "$file" ] && . "$file"; done'
)
_SHELLS_OWN = ("_", "SHLVL", "PWD", "OLDPWD")
_SECONDS = 300


def script_lines(lines: Sequence[str]) -> list[str]:
    return [_FIND_MODULE, *lines] if lines else []


@contextmanager
def set_up(lines: Sequence[str]) -> Iterator[None]:
    """With the environment that they leave. Users' code runs in child processes, which get it."""
    if not lines:
        yield
        return
    script = "\n".join(["exec 9>&1 1>&2", *script_lines(lines), "/usr/bin/env -0 >&9"])
    try:
        result = subprocess.run(
            ["bash", "-c", script], stdin=subprocess.DEVNULL, capture_output=True, timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"worker_setup: its lines did not end within {_SECONDS} s.") from None
    words = " ".join(result.stderr.decode(errors="replace").split())[-300:]
    if not result.stdout:
        raise InputError(f"worker_setup: its lines end the shell: {words or 'they say nothing'}")
    pairs = (os.fsdecode(entry).partition("=") for entry in result.stdout.split(b"\0") if entry)
    with using_environment({name: value for name, _, value in pairs}):
        try:
            yield
        except InputError as error:
            message = f"{error} (`worker_setup` said: {words})" if words else error
            raise InputError(message) from None


@contextmanager
def using_environment(environment: dict[str, str]) -> Iterator[None]:
    """Replace this process's environment variables meanwhile."""
    before = dict(os.environ)
    _become(environment)
    try:
        yield
    finally:
        _become(before)


def _become(environment: dict[str, str]) -> None:
    for name in {*os.environ, *environment} - set(_SHELLS_OWN):
        if name in environment:
            os.environ[name] = environment[name]
        else:
            del os.environ[name]
