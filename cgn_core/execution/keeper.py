"""The process that owns a Dask cluster, and closes it when its standard input ends.

Its parent holds the other end of that pipe, so the cluster goes however the parent ends.
"""

import json
import logging
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import dask
from distributed import LocalCluster, Security

from cgn_core.errors import RunError
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.execution.clusters import ADDRESS, keys_in, security

WORKER_JOB_NAME = "cgn-worker"
_NO_DASHBOARD = "127.0.0.1:0"  # Dask opens an HTTP port regardless
_FIRST_WORKER_SECONDS = 20


def make_keys(directory: Path) -> Security:
    """Whoever reaches a scheduler can run code as its owner, so each cluster has its own keys."""
    made, keys = Security.temporary(), keys_in(directory)
    for path, content in ((keys.certificate, made.tls_ca_file), (keys.key, made.tls_client_key)):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(content)
    return security(keys)


def local_cluster(workers: int, keys: Security, scratch: Path) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tls://",
        security=keys,
        dashboard_address=_NO_DASHBOARD,
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        local_directory=str(scratch),
    )


def slurm_cluster(settings: ClusterSettings, keys: Security, logs: Path) -> Any:
    from dask_jobqueue import SLURMCluster

    workers, lifetime = settings.workers, 60 * settings.workers.minutes
    # Workers retire in good time, and not all at once; the adaptive cluster replaces them.
    margin = min(300, lifetime / 5)
    arguments = [
        "--lifetime",
        f"{lifetime - 1.5 * margin:.0f}s",
        "--lifetime-stagger",
        f"{margin / 2:.0f}s",
    ]
    arguments += ["--no-dashboard", "--dashboard-address", _NO_DASHBOARD]
    scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": _NO_DASHBOARD}
    if not settings.interface:  # without either, Dask probes an outside address to find its own
        scheduler["host"] = socket.gethostbyname(socket.gethostname())
    cluster = SLURMCluster(
        job_name=WORKER_JOB_NAME,
        account=settings.account,
        queue=settings.partition,
        interface=settings.interface,
        cores=workers.cores,
        processes=workers.cores,
        memory=f"{workers.memory_mb}MiB",
        job_mem=f"{workers.memory_mb}M",
        walltime=str(workers.minutes),
        job_script_prologue=[*settings.worker_setup, "export OMP_NUM_THREADS=1"],
        worker_extra_args=arguments,
        log_directory=os.path.relpath(logs),
        protocol="tls://",
        security=keys,
        scheduler_options=scheduler,
        death_timeout=60,
    )
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if trial.returncode:
        cluster.close()
        reason = " ".join(trial.stderr.split())
        raise RunError(
            f"No worker can start, as Slurm refuses its job: {reason}. Check config/cluster.yaml."
        )
    # Slow to shrink: between two iterations every worker is idle for a moment.
    cluster.adapt(
        minimum_jobs=workers.minimum,
        maximum_jobs=workers.maximum,
        interval="1s",
        wait_count=60,
        target_duration="2s",
    )
    return cluster


def _first_worker_news(cluster: Any, settings: ClusterSettings) -> str:
    """Wait a little for one, so that it is in the queue ahead of the runs."""
    deadline = time.monotonic() + min(_FIRST_WORKER_SECONDS, settings.patience_seconds)
    while settings.workers.minimum and not cluster.scheduler.workers:
        if time.monotonic() > deadline or _parent_is_done(0.2):
            jobs = ",".join(str(job.job_id) for job in cluster.workers.values() if job.job_id)
            queue = subprocess.run(
                ["squeue", "-h", "-o", "%T (%r)", "-j", jobs], capture_output=True, text=True
            )
            state = queue.stdout.strip().partition("\n")[0] or "gone; see its log"
            return (
                f"No Dask worker has come yet: its Slurm job is {state}. A run that has waited "
                f"{settings.patience_seconds:g} s for one evaluates in its own job meanwhile."
            )
    return ""


def _parent_is_done(timeout: float | None) -> bool:
    return bool(select.select([sys.stdin], [], [], timeout)[0])


def main() -> None:
    directory, logs, local_workers = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
    settings = ClusterSettings.model_validate_json(sys.argv[4])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    logging.basicConfig(level=logging.WARNING)
    dask.config.set(
        {
            "distributed.deploy.lost-worker-timeout": "2s",
            "distributed.worker.profile.enabled": False,
            "temporary-directory": str(directory),
        }
    )
    # The answer has the pipe to itself: workers and models print to the log.
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    try:
        keys = make_keys(directory)
        with (
            local_cluster(local_workers, keys, directory)
            if local_workers
            else slurm_cluster(settings, keys, logs) as cluster
        ):
            (directory / ADDRESS).write_text(cluster.scheduler_address)
            news = "" if local_workers else _first_worker_news(cluster, settings)
            print(json.dumps({"news": news}), file=answer, flush=True)
            _parent_is_done(None)
    except (RunError, OSError, ValueError) as error:
        print(json.dumps({"error": str(error)}), file=answer, flush=True)
    finally:
        for name in (ADDRESS, keys_in(directory).key, keys_in(directory).certificate):
            (directory / name).unlink(missing_ok=True)
        shutil.rmtree(directory / "dask-scratch-space", ignore_errors=True)


if __name__ == "__main__":
    main()
