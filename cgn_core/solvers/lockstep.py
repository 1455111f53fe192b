"""A solver's algebra on several cores, with its requests unchanged."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cgn_core import cores
from cgn_core.arrays import Ints
from cgn_core.problems.problem import Evaluation
from cgn_core.solvers.protocol import Asking, Request


def in_shares(
    work: Callable[[Ints], Asking[None]], points: Ints, numbers_each: int
) -> Asking[None]:
    """Like `work(points)`, with each thread working on a share of them between the requests.

    The work on one point must not touch another's. Every share must make the same requests in the
    same order until it ends, empty ones too, so that they add up to those of the whole.
    """
    going = [work(points[share]) for share in cores.shares(len(points), numbers_each)]
    if len(going) == 1:
        yield from going[0]
        return
    answers: list[Evaluation | None] = [None] * len(going)
    while True:
        asked = cores.spread(_next_request, list(zip(going, answers, strict=True)))
        going = [asking for asking, request in zip(going, asked, strict=True) if request]
        if not (requests := [request for request in asked if request]):
            return
        whole = yield _joined(requests)
        ends = np.cumsum([len(request.z) for request in requests])
        answers = [whole[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _next_request(pair: tuple[Asking[None], Evaluation | None]) -> Request | None:
    asking, answer = pair
    try:
        return next(asking) if answer is None else asking.send(answer)
    except StopIteration:
        return None


def _joined(requests: Sequence[Request]) -> Request:
    first = requests[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(request, name) for request in requests])
        for name in ("z", "owners", "bases")
        if getattr(first, name) is not None
    }
    return first._replace(**arrays)
