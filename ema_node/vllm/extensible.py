"""Puts EMA's memory behind vLLM's extensible cache, at the addresses that vLLM has reserved."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from ema_node.spec.geometry import round_up
from ema_node.streaming.cache_memory import CacheMemory, Piece

logger = logging.getLogger(__name__)


def layer_starts(cache: Any) -> list[int]:
    return [cache.buffer.base_ptr + offset for offset in cache.segment_offsets]


def back(cache: Any, num_blocks: int, allocate: Callable[..., CacheMemory]) -> CacheMemory:
    """If this raises, the cache is left with no memory, and vLLM's next commit maps its own."""
    # The warm-up's memory cannot be shared, and the device may have no room for both.
    cache.commit(0, shrink=True)
    memory = allocate(own_blocks=num_blocks, adopt=partial(_map_into, cache, num_blocks))
    # Peers and the window would keep the memory, and vLLM would then get other memory back.
    cache.release_physical = cache.recommit = _keep_the_cache
    return memory


def _map_into(cache: Any, num_blocks: int, layers: list[list[Piece]]) -> None:
    """Record the pieces as vLLM's own chunks, which it then counts, and frees at its shutdown."""
    reservation = cache.buffer._buffer
    driver, unit = reservation._driver, reservation.granularity
    chunks, unused = [], []
    with ExitStack() as undo:
        for pieces, start, stride in zip(
            layers, cache.segment_offsets, cache.segment_strides, strict=True
        ):
            size = round_up(num_blocks * stride, unit)
            for offset, num_bytes, handle in pieces:
                if (at := offset - pieces[0].offset) >= size:
                    unused.append(handle)  # a window beside a very small cache
                    continue
                driver.map(reservation.base_ptr + start + at, num_bytes, handle)
                undo.callback(driver.unmap, reservation.base_ptr + start + at, num_bytes)
                chunks.append((handle, start + at, num_bytes))
            driver.set_access(reservation.base_ptr + start, size, reservation.device_index)
        undo.pop_all()
    for handle in unused:
        driver.release(handle)
    reservation._handles += chunks
    for _, start, num_bytes in chunks:
        reservation._mapped_granules.update(range(start // unit, (start + num_bytes) // unit))


def _keep_the_cache() -> None:
    logger.warning("the KV cache's memory stays allocated, since other engines may be using it")
