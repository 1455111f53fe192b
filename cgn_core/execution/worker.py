"""`python -m cgn_core.execution.worker` is `dask worker`, with the settings that all ours have."""

import dask.config
import distributed  # noqa: F401  (its defaults must be there to be changed)


def configure() -> None:
    dask.config.set(
        {
            "distributed.worker.profile.enabled": False,
            # Dask's default hands each freed array back to the system, which slows NumPy down.
            "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
            "distributed.scheduler.work-stealing-interval": "200ms",
        }
    )


if __name__ == "__main__":
    from distributed.cli.dask_worker import main

    configure()
    main()
