"""Layer groups, and how each layout joins blocks into copies.

A place in memory is a *lane* and a byte offset. A lane has one start address for each layer,
which only the memory side knows, so a run of bytes in a lane describes every layer at once.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ema_node.slices.geometry import Geometry
from ema_node.slices.spec import Layout, SliceSpec

Ints = NDArray[np.int64]

OWN_LANE = 0  # the engine's layer tensors: own blocks, then the window
LANES_PER_PEER = 1 << 32


def lane_of(peer: int, column: int) -> int:
    """The lane of one column of a peer's slabs. Peers are numbered from 1."""
    return peer * LANES_PER_PEER + column


class Runs(NamedTuple):
    """Copies to make in each layer, as parallel arrays."""

    source_lane: Ints
    source_offset: Ints
    target_lane: Ints
    target_offset: Ints
    num_bytes: Ints

    def reversed(self) -> "Runs":
        return Runs(
            self.target_lane, self.target_offset, self.source_lane, self.source_offset, self[4]
        )


def group_size(spec: SliceSpec, geometry: Geometry) -> int:
    """Layers that one copy moves. The window must hold one group in use and one arriving."""
    most = max(1, geometry.window_layers // 2)
    return 1 if spec.layout is Layout.LAYER_MAJOR else min(most, spec.layer_group_size or most)


def layer_groups(num_layers: int, size: int) -> list[range]:
    return [range(first, min(first + size, num_layers)) for first in range(0, num_layers, size)]


def coalesce(pages: Runs) -> Runs:
    """Join neighbouring pages that are contiguous at both ends."""
    source_lane, source_offset, target_lane, target_offset, num_bytes = pages
    starts_run = np.ones(len(num_bytes), dtype=bool)
    starts_run[1:] = (
        (source_lane[1:] != source_lane[:-1])
        | (target_lane[1:] != target_lane[:-1])
        | (source_offset[1:] != source_offset[:-1] + num_bytes[:-1])
        | (target_offset[1:] != target_offset[:-1] + num_bytes[:-1])
    )
    starts = starts_run.nonzero()[0]
    return Runs(
        source_lane[starts],
        source_offset[starts],
        target_lane[starts],
        target_offset[starts],
        np.add.reduceat(num_bytes, starts),
    )
