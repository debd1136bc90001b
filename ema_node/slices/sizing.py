"""How much may be shared: slice sizes from bandwidth B and latency window L, and `auto` sizes."""

import math
import statistics
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ema_node.slices.geometry import Geometry
from ema_node.slices.spec import Contribution, Role, SliceSpec

# The window holds two layer groups, so this many groups keep it to an eighth of what it streams.
_AUTO_MIN_GROUPS = 16
_AUTO_MAX_GROUP_SIZE = 4  # the paper finds no gain from larger groups
# A copy this many times longer than its fixed cost reaches 80% of the link's speed.
_AUTO_COPY_OVER_LATENCY = 4
_AUTO_MIN_SLABS = 16  # with fewer, whole slabs are rarely free
_HEADROOM_SHARE = 1 / 32
_RECENT_STEPS = 16
_LOOKAHEAD_STEPS = 4  # twice what a recall takes
# Borrowing also risks recalls and busy links, and pays for hooks: breaking even is not enough.
_GAIN_OVER_WAIT = 2
# The engine needs some of what its cache leaves free, for graphs and peaks in activations.
WINDOW_SHARE_OF_SPARE = 0.5


@dataclass(frozen=True)
class Link:
    """A copy of n bytes takes `latency_s + n / bytes_per_s`."""

    bytes_per_s: float
    latency_s: float = 0.0

    def bandwidth(self, copy_bytes: int) -> float:
        """B: bytes per second when they move in copies of this size."""
        return copy_bytes / (self.latency_s + copy_bytes / self.bytes_per_s)


class LatencyWindow:
    """L: the compute time of a step. Copies must hide in the shortest recent one."""

    def __init__(self) -> None:
        self._recent_s: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._num_steps = 0
        # What a step costs whatever its batch: the least that it has typically taken. Being a
        # minimum for all time, it is of medians, which one mistimed step cannot move.
        self.floor_s = math.inf

    def record(self, compute_s: float) -> None:
        self._recent_s.append(compute_s)
        self._num_steps += 1
        if self._num_steps % _RECENT_STEPS == 0:
            self.floor_s = min(self.floor_s, statistics.median(self._recent_s))

    @property
    def seconds(self) -> float | None:
        return min(self._recent_s, default=None)


def hideable_bytes(bytes_per_s: float, window_s: float, num_groups: int) -> int:
    """B·L: what a link moves unseen in a step. Nothing hides the first of k layer groups."""
    return int(bytes_per_s * window_s * (num_groups - 1) / num_groups)


def borrowing_pays(bytes_per_s: float, floor_s: float, num_groups: int, own_bytes: int) -> bool:
    """Whether a larger batch gains more than the wait for the first layer group loses.

    A share x more cache spreads a step's fixed time over x more requests, which saves x·floor,
    and adds the time to fetch one group of x·own. Both grow with x, so all of it pays or none.
    """
    return _GAIN_OVER_WAIT * own_bytes < bytes_per_s * floor_s * num_groups


def contribution_bytes(contribution: Contribution, geometry: Geometry, num_peers: int) -> int:
    """What a GPU offers each peer. A pair uses the smaller of its two offers."""
    shareable = geometry.num_slabs * geometry.slab_bytes
    if contribution.num_bytes is not None:
        return min(shareable, contribution.num_bytes)
    if contribution.fraction is not None:
        own = geometry.own_blocks * geometry.block_bytes
        return min(shareable, int(contribution.fraction * own))
    # Rounded up, or the slabs that do not divide among the peers could never be lent.
    return math.ceil(geometry.num_slabs / max(1, num_peers)) * geometry.slab_bytes


def elastic_blocks(max_expansion: float, own_blocks: int) -> int:
    return int((max_expansion - 1) * own_blocks)


def headroom_blocks(own_blocks: int) -> int:
    """What a lender keeps free, so that new requests can start while a recall is under way."""
    return max(2, int(own_blocks * _HEADROOM_SHARE))


def could_start_soon(blocks_ahead: int, step_blocks: int) -> bool:
    """For a request queued behind `blocks_ahead` of prompts, if a step fills `step_blocks`.

    A long queue may be waiting for compute, not memory, and is no reason to recall everything.
    """
    return blocks_ahead < _LOOKAHEAD_STEPS * step_blocks


def admission_blocks(waiting_blocks: Iterable[int], step_blocks: int) -> int:
    """Blocks for the waiting requests that could start soon."""
    total = 0
    for num_blocks in waiting_blocks:
        if not could_start_soon(total, step_blocks):
            break
        total += num_blocks
    return total


def plan_geometry(
    spec: SliceSpec, role: Role, link: Link, *, num_layers: int, page_bytes: int, own_blocks: int
) -> Geometry:
    """Divide a cache of `own_blocks`, choosing the sizes that the spec leaves on `auto`."""
    auto_group_size = min(_AUTO_MAX_GROUP_SIZE, num_layers // _AUTO_MIN_GROUPS)
    group_size = max(1, min(spec.layer_group_size or auto_group_size, num_layers // 2))

    efficient_copy_bytes = _AUTO_COPY_OVER_LATENCY * link.latency_s * link.bytes_per_s
    auto_slab_blocks = math.ceil(efficient_copy_bytes / (group_size * page_bytes))
    slab_blocks = spec.slab_blocks or max(1, min(auto_slab_blocks, own_blocks // _AUTO_MIN_SLABS))

    shareable_blocks = max(0, own_blocks - headroom_blocks(own_blocks)) if role.lends else 0
    elastic = elastic_blocks(spec.max_expansion, own_blocks) if role.borrows else 0
    return Geometry(
        num_layers=num_layers,
        page_bytes=page_bytes,
        own_blocks=own_blocks,
        slab_blocks=slab_blocks,
        num_slabs=shareable_blocks // slab_blocks,
        elastic_blocks=elastic,
        window_layers=min(num_layers, 2 * group_size) if elastic else 0,
    )


def fit_window(spec: SliceSpec, geometry: Geometry, spare_bytes: int) -> Geometry:
    """Fit the window beside the cache: by smaller groups if they are on `auto`, then fewer blocks.

    A cache too large for its window is also one whose first layer group is slow to fetch.
    """
    if not geometry.elastic_blocks:
        return geometry
    num_pages = int(spare_bytes * WINDOW_SHARE_OF_SPARE) // geometry.page_bytes
    layers = geometry.window_layers
    if spec.layer_group_size is None:
        layers = min(layers, 2 * max(1, num_pages // (2 * geometry.elastic_blocks)))
    elastic = max(0, min(geometry.elastic_blocks, num_pages // layers))
    return replace(geometry, elastic_blocks=elastic, window_layers=layers if elastic else 0)
