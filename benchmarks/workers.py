"""How well Dask workers are used, and what the scheduler costs."""

import time

import numpy as np
from distributed import Client

import cgn_core as cgn
from benchmarks.common import table, timed
from cgn_core.arrays import Floats
from cgn_core.execution.cluster_settings import ClusterSettings
from cgn_core.execution.clusters import own_cluster
from cgn_core.execution.placement import make_evaluator

_RANGES = {"a": (0.1, 10), "b": (0.1, 10)}


def _sleeper() -> cgn.Problem:
    """Its last prediction is how long it slept, too small to matter to the fit."""

    def model(x: Floats) -> list[float]:
        seconds = 0.05 + 0.45 * (1e4 * x[0] % 1)
        time.sleep(seconds)
        return [*x, 1e-12 * seconds]

    return cgn.Problem.from_function(model, [1, 2, 0], _RANGES)


def _burner() -> cgn.Problem:
    def model(x: Floats) -> Floats:
        end = time.process_time() + 0.02
        while time.process_time() < end:
            pass
        return x

    return cgn.Problem.from_function(model, [1, 2], _RANGES)


def _busy_share(client: Client, workers: int) -> float:
    run = cgn.fit(_sleeper(), "cgn", iterations=4, client=client)
    # Every step is accepted on this problem, so the stored points are all that were evaluated.
    slept = 1e12 * float(run.prediction[2:, :, -1].sum())
    return slept / workers / float(run.seconds[-1] - run.seconds[1])


def _round_trip(client: Client, tasks: int) -> float:
    """Seconds for a batch in so many tasks, of a model that costs nothing."""
    problem = cgn.Problem.from_function(lambda x: x, [1, 2], _RANGES, vectorized=True)
    evaluator = make_evaluator(problem, client)
    evaluator.chunk_count = lambda _: tasks
    return float(
        np.median(
            [timed(lambda: evaluator.simulate(np.ones((tasks, 2)), None))[0] for _ in range(15)]
        )
    )


def measure() -> str:
    with own_cluster(ClusterSettings(), 16) as client:
        busy = _busy_share(client, 16)
    seconds = {}
    for workers in (1, 2):
        with own_cluster(ClusterSettings(), workers) as client:
            seconds[workers] = float(
                cgn.fit(_burner(), "cgn", iterations=3, client=client)
                .seconds.diff("iteration")
                .median()
            )
            if workers == 2:
                few, many = _round_trip(client, 2), _round_trip(client, 202)
    per_task = (many - few) / 200
    rows = [
        ["16 workers on a model that sleeps 0.05 to 0.5 s", f"{busy:.0%} busy"],
        [
            "two workers against one, on a model that computes for 20 ms",
            f"{seconds[1] / seconds[2]:.2f}x",
        ],
        [
            "an iteration's round trip",
            f"{1e3 * few:.0f} ms, and {1e3 * per_task:.1f} ms for each further task",
        ],
    ]
    return table(["", "measured"], rows) + (
        "\n\nAs an estimate from that cost, one scheduler hands out about "
        f"{1 / per_task:,.0f} tasks a second. "
        f"At half that load it keeps about {0.5 / per_task:,.0f} workers busy with "
        "evaluations of 1 s, "
        "and proportionally more with slower ones."
    )
