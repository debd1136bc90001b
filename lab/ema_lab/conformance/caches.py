"""Caches on a kit's sides, and the shapes of those that the checks of whole members use."""

from collections.abc import Mapping, Sequence
from typing import Any
from unittest.mock import patch

import torch

from ema_lab.conformance.kit import Kit
from ema_lab.conformance.ranked import RankedCache, Work
from ema_node import ElasticKVCache

Cache = ElasticKVCache | RankedCache


def page_bytes(unit: int) -> int:
    """Of a borrower's blocks, for memory that is mapped in multiples of `unit` bytes."""
    return unit * 7 // 32


def lenders_shape(kit: Kit, side: int, num_blocks: int) -> dict[str, Any]:
    """It has fewer layers than the borrower and larger blocks."""
    num_values = 4 * page_bytes(kit.open(side).granularity) // torch.float32.itemsize
    return {
        "num_layers": 5,
        "num_blocks": num_blocks,
        "block_tokens": 1,
        "block_shape": [num_values],
        "dtype": torch.float32,
    }


def open_cache(kit: Kit, sides: Sequence[int], **options: Any) -> Cache:
    """With one side, it is the public API's."""
    if len(sides) > 1:
        return RankedCache.on([kit.open(side) for side in sides], **options)
    with patch("ema_node.library.cache.open_backend", return_value=kit.open(sides[0])):
        return ElasticKVCache(**options, device=kit.device(sides[0]))


def forward(cache: Cache, tokens: Mapping[str, range], work: Work) -> None:
    if isinstance(cache, RankedCache):
        cache.forward(tokens, work)
    else:
        with cache.step(tokens) as layers:
            work(0, layers)
