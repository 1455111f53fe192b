"""Starting a private Dask cluster, and connecting to one."""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from cgn_core.errors import RunError
from cgn_core.execution.cluster_settings import ClusterSettings, Keys
from cgn_core.files.documents import Schema

if TYPE_CHECKING:
    from distributed import Client, Security

log = logging.getLogger(__name__)
ADDRESS = "address"


class KeeperOrder(Schema):
    settings: ClusterSettings
    local_workers: int  # 0: workers are Slurm jobs
    on_demand: bool = False  # whether local ones wait for the first task, as Slurm jobs do
    token: str = ""  # tells this start of a study from the next

    def as_json(self) -> str:
        """A setting that was left empty differs from one that was left out."""
        return self.model_dump_json(exclude_unset=True)


def keys_in(directory: Path) -> Keys:
    certificate = str(directory.absolute() / "certificate.pem")
    return Keys(ca=certificate, certificate=certificate, key=str(directory.absolute() / "key.pem"))


def security(keys: Keys) -> "Security":
    from distributed import Security

    roles = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", keys.certificate), ("key", keys.key))
    }
    return Security(require_encryption=True, tls_ca_file=keys.ca, **roles)


@contextmanager
def private_directory(parent: Path | None = None) -> Iterator[Path]:
    """Readable by the user alone. Slurm workers must be able to reach `parent`."""
    directory = Path(tempfile.mkdtemp(prefix="cluster-", dir=parent)).absolute()
    try:
        yield directory
    finally:
        shutil.rmtree(directory, ignore_errors=True)


@contextmanager
def running_cluster(directory: Path, order: KeeperOrder, logs: Path) -> Iterator[str]:
    """Gives its address; its keys are in `directory`."""
    logs.mkdir(parents=True, exist_ok=True)
    arguments = [str(directory), str(logs.absolute()), order.as_json()]
    with (logs / "cluster.log").open("ab") as output:
        keeper = subprocess.Popen(
            [sys.executable, "-P", "-m", "cgn_core.execution.keeper", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=output,
            start_new_session=True,  # Ctrl-C is for the parent, which then closes the pipe
        )
    with keeper:
        assert keeper.stdin is not None
        assert keeper.stdout is not None
        answer = json.loads(keeper.stdout.readline() or "{}")
        if "ready" not in answer:
            last_words = (
                (logs / "cluster.log").read_text(errors="replace").strip().rpartition("\n")[2]
            )
            raise RunError(answer.get("error") or f"The Dask cluster did not start: {last_words}")
        # On a copy of the pipe, which it alone closes.
        news = open(os.dup(keeper.stdout.fileno()), "rb")  # noqa: SIM115
        messenger = threading.Thread(target=_pass_on, args=(news,), daemon=True)
        messenger.start()
        try:
            yield (directory / ADDRESS).read_text()
        finally:
            keeper.stdin.close()
            messenger.join()  # its last news may be of jobs that it could not cancel


def _pass_on(news: BinaryIO) -> None:
    with news:
        for line in news:
            log.warning("%s", *json.loads(line).values())


@contextmanager
def connected(address: str, keys: Keys | None, seconds: float = 30) -> Iterator["Client"]:
    from distributed import Client

    try:
        client = Client(
            address,
            security=security(keys) if keys else None,
            timeout=seconds,
            set_as_default=False,
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise RunError(f"The Dask scheduler at {address} cannot be reached: {error}") from None
    with client:
        yield client


@contextmanager
def own_cluster(
    settings: ClusterSettings,
    local_workers: int,
    parent: Path | None = None,
    logs: Path | None = None,
    on_demand: bool = False,
) -> Iterator["Client"]:
    order = KeeperOrder(settings=settings, local_workers=local_workers, on_demand=on_demand)
    with (
        private_directory(parent) as directory,
        running_cluster(directory, order, logs or directory) as address,
        connected(address, keys_in(directory)) as client,
    ):
        yield client
