"""Lets an engine start with a `--max-model-len` that its own cache cannot hold.

vLLM refuses that as it plans the cache. EMA keeps the refusal back until it knows whether the host
can guarantee such a request, and if not raises it after all, with what would lift it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from unittest.mock import patch

from ema_node.member.member import Member
from ema_node.spec.orders import Pin, Pinned
from ema_node.vllm import releases
from ema_node.vllm.groups import Group, partial_hit_blocks
from ema_node.vllm.seams import LENGTH_CHECK

_TOO_LONG = "To serve at least one request"  # its other refusal is of having no cache at all


class Refusal:
    def __init__(self) -> None:
        self.error: ValueError | None = None  # vLLM's, while it stands
        self.cause = "the engine does not share, for the reason given above"

    @contextmanager
    def kept_back(self) -> Iterator[None]:
        module = import_module(releases.installed().plans_cache_in)
        stock = getattr(module, LENGTH_CHECK)

        def check(*args: Any, **kwargs: Any) -> None:
            try:
                stock(*args, **kwargs)
            except ValueError as error:
                if not str(error).startswith(_TOO_LONG):
                    raise
                self.error = error

        with patch.object(module, LENGTH_CHECK, check):
            yield

    def lift(
        self, member: Member, config: Any, found: list[Group], pin_now: Callable[[Pin], Pinned]
    ) -> None:
        if self.error is None:
            return
        pool = member.pool
        longest_blocks = sum(each.most_blocks for each in found) + partial_hit_blocks(config, found)
        # Where blocks start in own memory, that must hold all that one step allocates.
        if (
            pool.has_pins
            and member.traits.most_pins_at_once > pool.own.capacity - pool.levels[-1].cost
        ):
            self.cause = "its own cache cannot hold one step of it; lower --max-num-batched-tokens"
        elif cause := member.guarantee(longest_blocks, pin_now):
            self.cause = cause
        else:
            self.error = None

    def raise_if_standing(self) -> None:
        if self.error is not None:
            raise ValueError(f"{self.error}\nEMA could serve such a request, but {self.cause}.")
