"""The parts of streamed blocks that a step writes, and so must send home."""

from dataclasses import replace

import numpy as np
import pytest

from ema_node.cache.streams import Streams
from ema_node.cache.tiers import Window
from tests.slices.world import World

ADDRESSES = [3, 40, 7, 41, 42, 45, 8]  # of a request's blocks. Those from 34 on are streamed


def written(start, end, block_tokens, parts_per_page=1):
    geometry = replace(World().join().geometry, parts_per_page=parts_per_page)
    write = range(len(ADDRESSES))[start // block_tokens : -(-end // block_tokens)], start, end
    return (
        Streams(Window(geometry), block_tokens).written_parts([write], np.array(ADDRESSES)).tolist()
    )


@pytest.mark.parametrize(
    ("start", "end", "addresses"),
    [
        (0, 4, []),  # only an own block
        (17, 18, [42]),
        (16, 17, [42]),
        (20, 21, [45]),
        (24, 25, []),  # it appends to an own block
        (4, 16, [40, 41]),
        (6, 18, [40, 41, 42]),
        (22, 40, [45]),  # drafts may reach beyond the blocks that it has
    ],
)
def test_a_step_writes_back_the_streamed_blocks_that_it_wrote(start, end, addresses):
    assert written(start, end, block_tokens=4) == addresses


@pytest.mark.parametrize(
    ("start", "end", "parts"),
    [(64, 65, [160]), (127, 128, [163]), (79, 81, [160, 161]), (300, 345, [170, 171, 180, 181])],
)
def test_only_the_parts_of_a_large_block_that_a_step_wrote_go_home(start, end, parts):
    assert written(start, end, block_tokens=64, parts_per_page=4) == parts
