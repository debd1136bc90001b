"""Keeps one rank's failure from hanging the others, or from going unnoticed by them.

Every forward pass has collectives, so a rank that left one early would hang the rest.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

from ema_node.memory.backend import BackendError
from ema_node.spec.plan import Plan
from ema_node.streaming.streamer import MissedHook, Streamer

logger = logging.getLogger(__name__)


@contextmanager
def failures_noted(streamer: Streamer) -> Iterator[list[Exception]]:
    """For the self-check. The streamer's failures go in the list, and the pass runs on."""
    failures: list[Exception] = []
    step = streamer.step

    @contextmanager
    def noted() -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001 - whatever it is, it is the finding
            failures.append(error)

    @contextmanager
    def step_regardless(plan: Plan) -> Iterator[None]:
        stepping = ExitStack()
        with noted():
            stepping.enter_context(step(plan))
        try:
            yield
        finally:
            with noted():
                stepping.close()

    with patch.multiple(
        streamer,
        step=step_regardless,
        before_layer=noted()(streamer.before_layer),
        before_remaining_layers=noted()(streamer.before_remaining_layers),
    ):
        yield failures


def exit_on_failure(wrapper: Any) -> None:
    """Runs in each worker. A failed copy leaves wrong KV, so it has to stop the engine.

    vLLM stops for what its first rank raises. Another rank's exception it only logs, and then goes
    on stepping. It does notice that a rank has exited.
    """
    worker = wrapper.worker
    if worker.rank:
        worker.execute_model = partial(_or_exit, worker.execute_model)
        worker.sample_tokens = partial(_or_exit, worker.sample_tokens)


def _or_exit(run: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return run(argument)
    except (BackendError, MissedHook):
        logger.exception("this rank's KV can no longer be trusted, so it stops the engine")
        os._exit(1)
