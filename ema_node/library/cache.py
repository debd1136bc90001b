"""`ElasticKVCache`: sharing for any torch engine with a paged KV cache."""

import ctypes
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import torch

from ema_node.ipc.channel import Channel, socket_pair
from ema_node.library import arguments
from ema_node.library.calls import Calls
from ema_node.library.layers import Layers
from ema_node.library.ledger import Ledger
from ema_node.library.ledger import Usage as Usage
from ema_node.memory import open_backend
from ema_node.memory.backend import BackendError
from ema_node.runtime.broker_client import fetch_spec
from ema_node.runtime.runtime import Runtime
from ema_node.runtime.settings import NAME_VARIABLE, Settings, read_settings
from ema_node.spec.memory_slice import Role, SliceSpec, parse_choice
from ema_node.spec.plan import Plan
from ema_node.streaming.side import MemorySide, allocate_cache
from ema_node.streaming.streamer import MissedHook, Streamer

_MOST_BYTES = 1 << 47  # a process has no more addresses


class ElasticKVCache(Ledger):
    """A paged KV cache of `num_blocks` that grows into its peers' memory and lends its own.

    Each turn of the engine's loop calls `rebalance`, then `reserve` for the sequences that it
    wants to run, then runs them inside `step`. A call that would be unsafe raises an error.

    `socket`, `name` and `role` default to what `ema run` sets. With no socket the cache is an
    ordinary one. With `renumber`, `rebalance` may change the numbers in a block table, which lets
    a block that has moved to own memory stop being streamed. With `pause`, which implies
    that, a recall leaves a sequence waiting with its KV on the host rather than free it.

    `max_sequence_tokens` lets one sequence outgrow the cache, with or without peers. The host
    memory for that is pinned now, and if it cannot be, ValueError says why.
    """

    def __init__(
        self,
        *,
        num_layers: int,
        num_blocks: int,
        block_tokens: int,
        block_shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
        socket: str | os.PathLike[str] | None = None,
        name: str | None = None,
        role: str | None = None,
        renumber: bool = False,
        pause: bool = False,
        max_sequence_tokens: int | None = None,
    ) -> None:
        num_layers = arguments.positive("num_layers", num_layers)
        num_blocks = arguments.positive("num_blocks", num_blocks)
        block_tokens = arguments.positive("block_tokens", block_tokens)
        block_shape = arguments.shape("block_shape", block_shape)
        renumber, pause = arguments.flag("renumber", renumber), arguments.flag("pause", pause)
        if max_sequence_tokens is not None:
            max_sequence_tokens = arguments.positive("max_sequence_tokens", max_sequence_tokens)
        if not isinstance(dtype, torch.dtype):
            raise TypeError(f"dtype must be a torch.dtype, such as torch.bfloat16, not {dtype!r}")
        page_bytes = math.prod(block_shape) * dtype.itemsize
        if (num_bytes := num_layers * num_blocks * page_bytes) > _MOST_BYTES:
            raise ValueError(f"the cache would take {num_bytes} bytes, which no device has")
        device, settings = _read_device(device), _read_settings(socket, name, role)
        if not settings.socket and (max_sequence_tokens or 0) <= num_blocks * block_tokens:
            # It has no need for a window, nor to explain why it does not borrow.
            settings = replace(settings, role=Role.LEND)
        spec = fetch_spec(settings.socket) if settings.socket else SliceSpec()
        backend = open_backend(device, settings.host_link_bytes_per_s)
        memory = allocate_cache(
            backend,
            spec,
            settings.role,
            num_layers=num_layers,
            page_bytes=page_bytes,
            own_blocks=num_blocks,
        )
        self._layers = Layers(memory, dtype, block_shape, device)
        scheduler_end, memory_end = socket_pair()
        self._side = MemorySide(backend, memory, Channel(memory_end))
        with ExitStack() as undo:
            undo.callback(self._side.close)
            runtime = Runtime(settings, Channel(scheduler_end))
            undo.callback(runtime.close)
            super().__init__(runtime, spec, block_tokens, renumber, pause, max_sequence_tokens)
            undo.pop_all()

    @contextmanager
    def step(self, tokens: Mapping[str, range]) -> Iterator[Iterator[torch.Tensor]]:
        """One forward pass, which appends these token positions to these sequences.

        Yields the layers' tensors in order, each `[blocks, *block_shape]`. A tensor is valid for
        those sequences only, and only until the next one is taken.

        The time spent inside bounds borrowing, so on a GPU wait for the result in here too.
        """
        with (
            self._planned(tokens) as (plan, level),
            _Copying(self._side.streamer, plan, self._calls) as copying,
        ):
            if plan.streams:
                with self._layers.streamed(level, copying.before_layer) as layers:
                    yield layers
            else:
                yield self._layers.local(level)

    def _run_moves(self, plan: Plan) -> None:
        with self._side.streamer.step(plan):
            pass

    def _close_memory(self) -> None:
        self._side.close()
        self._layers.close()


class _Copying:
    """The streamer's part of a step, kept safe from signals and forks."""

    def __init__(self, streamer: Streamer, plan: Plan, calls: Calls) -> None:
        self._streamer, self._calls = streamer, calls
        self._step = streamer.step(plan)

    def __enter__(self) -> Self:
        self._run(self._step.__enter__)
        return self

    def before_layer(self, layer: int) -> None:
        self._run(self._streamer.before_layer, layer)

    def __exit__(self, *error: Any) -> None:
        if self._calls.is_in_child:
            # A child has nothing to copy with. Freeing a generator would end the step too, so it
            # is never freed, even at exit.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._step))
        else:
            self._run(self._step.__exit__, *error)

    def _run(self, work: Callable[..., object], *given: Any) -> None:
        try:
            work(*given)
        except (BackendError, MissedHook):  # the streamer's own, which name their causes
            raise
        except BaseException as error:
            self._calls.note_cut_short("step", error)
            raise


def _read_device(device: torch.device | str) -> torch.device:
    try:
        return torch.device(device)
    except TypeError:
        raise TypeError(f"device must be a torch.device or its name, not {device!r}") from None


def _read_settings(
    socket: str | os.PathLike[str] | None, name: str | None, role: str | None
) -> Settings:
    """What the caller leaves out comes from the environment."""
    if name and not isinstance(name, str):
        raise TypeError(f"name must be a string, not {name!r}")
    if socket and not isinstance(socket, str | bytes | os.PathLike):
        raise TypeError(f"socket must be the path of the broker's socket, not {socket!r}")
    settings = read_settings(os.environ | ({NAME_VARIABLE: name} if name else {}))
    try:
        chosen = parse_choice(Role, role or settings.role)
    except ValueError as error:
        raise ValueError(f"role: {error}") from None
    return replace(settings, socket=os.fsdecode(socket or settings.socket), role=chosen)
