"""The two processes of the doctor's exercise. They use the public API, and check every byte."""

import time
from pathlib import Path

import torch

from ema_cli.errors import Failure
from ema_node import ElasticKVCache
from ema_node.spec.quantity import format_bytes

_LAYERS, _BLOCKS, _BORROWED_BLOCKS, _BLOCK_VALUES = 8, 64, 24, 1 << 15
_STEP_S = 0.05  # as long as a large model's step, so that B·L allows the loan
_NUM_PASSES = 8
_FULL = "borrower-is-full"  # a file, by which the borrower tells the lender to reclaim
_DO_NOT_SHARE = "do not run EMA on this machine"


def _new_cache(device: str, folder: str, role: str) -> ElasticKVCache:
    return ElasticKVCache(
        num_layers=_LAYERS,
        num_blocks=_BLOCKS,
        block_tokens=1,
        block_shape=[_BLOCK_VALUES],
        dtype=torch.int32,
        device=device,
        socket=Path(folder, "broker.sock"),
        name=role,
        role=role,
    )


def borrow(device: str, folder: str) -> str:
    with _new_cache(device, folder, "borrow") as cache:
        cache.reserve("own", _BLOCKS)
        while not cache.reserve("borrowed", _BORROWED_BLOCKS + 1):
            cache.rebalance(waiting_tokens=_BORROWED_BLOCKS + 1)
            with cache.step({}):
                time.sleep(_STEP_S)
        _write(cache)
        for _ in range(_NUM_PASSES):
            _verify(cache)
        cache.free("own")  # room to move the borrowed blocks to
        Path(folder, _FULL).touch()
        while cache.usage().borrowed_bytes:
            _verify(cache)
        _verify(cache)
    num_bytes = _BORROWED_BLOCKS * _LAYERS * _BLOCK_VALUES * torch.int32.itemsize
    return f"{format_bytes(num_bytes)} borrowed, streamed and moved back intact"


def lend(device: str, folder: str) -> str:
    with _new_cache(device, folder, "lend") as cache:
        while not Path(folder, _FULL).exists():
            time.sleep(0.01)
        started = time.perf_counter()
        while not cache.reserve("all", _BLOCKS):
            cache.rebalance(waiting_tokens=_BLOCKS)
            time.sleep(0.001)
        seconds = time.perf_counter() - started
        with cache.step({"all": range(_BLOCKS)}) as layers:
            for layer in layers:
                if layer.any():
                    raise Failure(f"reclaimed memory was not zeroed; {_DO_NOT_SHARE}")
                layer.fill_(-1)
    return f"reclaimed and zeroed in {1000 * seconds:.0f} ms"


def _pattern(index: int, layer: torch.Tensor) -> torch.Tensor:
    size = _BORROWED_BLOCKS * _BLOCK_VALUES
    values = torch.arange(index * size, (index + 1) * size, dtype=layer.dtype, device=layer.device)
    return values.view(_BORROWED_BLOCKS, -1) + 1


def _write(cache: ElasticKVCache) -> None:
    blocks = cache.block_table("borrowed")[:-1]
    with cache.step({"borrowed": range(_BORROWED_BLOCKS)}) as layers:
        for index, layer in enumerate(layers):
            layer[blocks] = _pattern(index, layer)
        time.sleep(_STEP_S)


def _verify(cache: ElasticKVCache) -> None:
    """Read it all, as a step that decodes one more token does."""
    if cache.rebalance():
        raise Failure("a recall preempted blocks that it could have moved")
    blocks = cache.block_table("borrowed")[:-1]
    with cache.step({"borrowed": range(_BORROWED_BLOCKS, _BORROWED_BLOCKS + 1)}) as layers:
        same = [(layer[blocks] == _pattern(n, layer)).all() for n, layer in enumerate(layers)]
        time.sleep(_STEP_S)
    if not all(same):
        raise Failure(f"borrowed memory came back changed; {_DO_NOT_SHARE}")
