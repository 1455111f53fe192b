"""A real Slurm of one node, or of a login node and compute nodes in namespaces."""

import os
import shutil
import socket
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.places import ROOT, command, environment, missing

SCRIPT, HOSTS = ROOT / "tests/support/local-slurm.sh", ROOT / "tests/support/hosts.sh"


class Slurm:
    def __init__(self, directory, has_hosts):
        self.directory, self.bin = directory, Path(directory, "bin")
        path = f"{self.bin}:{environment()['PATH']}"
        self.env = environment(SLURM_CONF=f"{directory}/slurm.conf", PATH=path)
        self.login = [HOSTS, "run", directory, "login"] if has_hosts else []  # before a command

    def __call__(self, *arguments):
        result = command(*self.login, *arguments, env=self.env)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def jobs(self, state="all", workers=None, fields="%i"):
        rows = self("/usr/bin/squeue", "-h", "-t", state, "-S", "i", "-o", f"%j|{fields}")
        return [
            rest
            for name, _, rest in (row.partition("|") for row in rows.splitlines())
            if name != "other" and workers in (None, name == "cgn-worker")
        ]

    def is_empty(self):
        return not self("/usr/bin/squeue", "-h")

    def replace(self, name, script):
        """Put a shell script in the place of one of Slurm's commands."""
        (draft := self.bin / "draft").write_text(f"#!/bin/sh\n{script}\n")
        draft.chmod(0o755)
        draft.rename(self.bin / name)

    def cut_off(self, node):
        result = command(HOSTS, "cut", self.directory, node)
        assert result.returncode == 0, result.stderr


@contextmanager
def local_slurm(nodes=(), node_timeout=300, cores=16):
    """Start one, with such compute `nodes` or on this host alone."""
    if os.geteuid() != 0:
        missing("a test Slurm can only be started by root")
    programs = ["munged", "slurmctld", "slurmd", "sbatch", *["ip"] * bool(nodes)]
    if not all(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in programs):
        missing("Slurm is not installed (Debian: munge slurmctld slurmd slurm-client iproute2)")
    with tempfile.TemporaryDirectory(prefix="slurm-") as directory:
        os.chmod(directory, 0o755)  # munge insists
        for _ in range(3):  # it takes the next port too, which may not be free
            with socket.create_server(("127.0.0.1", 0)) as free:
                settings = environment(
                    LOCAL_SLURM_PORT=str(free.getsockname()[1]),
                    LOCAL_SLURM_CPUS=str(cores),
                    LOCAL_SLURM_NODES=" ".join(nodes),
                    LOCAL_SLURM_NODE_TIMEOUT=str(node_timeout),
                )
            started = command(SCRIPT, "start", directory, env=settings)
            if not started.returncode:
                break
        else:
            missing(f"Slurm did not start: {started.stderr}")
        try:
            yield Slurm(directory, bool(nodes))
        finally:
            command(SCRIPT, "stop", directory)
