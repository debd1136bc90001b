"""Divides an engine's cache as its MemorySlice says, choosing the sizes that are left on `auto`."""

import math
from dataclasses import replace

from ema_node.spec.geometry import Geometry, round_up
from ema_node.spec.links import Link
from ema_node.spec.memory_slice import Contribution, Layout, Role, SliceSpec

# The window holds two layer groups, so this many groups keep it to an eighth of what it streams.
_AUTO_MIN_GROUPS = 16
_AUTO_MAX_GROUP_SIZE = 4  # the paper finds no gain from larger groups
MIN_GROUPS = 4  # with fewer, the window would cost about as many blocks as it streams
# A copy this many times longer than its fixed cost reaches 80% of the link's speed.
_AUTO_COPY_OVER_LATENCY = 4
_AUTO_MIN_SLABS = 16  # with fewer, whole slabs are rarely free
_HEADROOM_SHARE = 1 / 32
# The window's levels as shares of its largest, in the order in which they are worth having.
_LEVEL_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 3 / 4)
# Each level is mapped once, as the engine starts, and a mapping takes a driver about 0.1 ms.
_MOST_MAPPINGS = 16_384
# A layer of fewer mapping units than this is too small to cut a window from.
MIN_UNITS_TO_CUT = 4


def plan_geometry(
    spec: SliceSpec,
    role: Role,
    link: Link,
    *,
    num_layers: int,
    page_bytes: int,
    own_blocks: int,
    granularity: int,
    aligned: bool = False,
) -> Geometry:
    """The cache is as large as it would be without EMA: its layers lie end to end, or with
    `aligned` each starts on a boundary of `granularity`."""
    auto_group_size = min(_AUTO_MAX_GROUP_SIZE, num_layers // _AUTO_MIN_GROUPS)
    group_size = max(1, min(spec.layer_group_size or auto_group_size, num_layers // MIN_GROUPS))

    efficient_copy_bytes = _AUTO_COPY_OVER_LATENCY * link.latency_s * link.bytes_per_s
    auto_slab_blocks = math.ceil(efficient_copy_bytes / (group_size * page_bytes))
    slab_blocks = spec.slab_blocks or max(1, min(auto_slab_blocks, own_blocks // _AUTO_MIN_SLABS))
    shareable_blocks = max(0, own_blocks - headroom_blocks(own_blocks)) if role.lends else 0

    geometry = Geometry(
        num_layers=num_layers,
        page_bytes=page_bytes,
        own_blocks=own_blocks,
        slab_blocks=slab_blocks,
        num_slabs=shareable_blocks // slab_blocks,
        layer_stride=round_up(own_blocks * page_bytes, granularity if aligned else 1),
        granularity=granularity,
    )
    gain_blocks = most_gain(spec, own_blocks)
    if not (role.borrows and gain_blocks and num_layers >= MIN_GROUPS):
        return geometry
    geometry = replace(geometry, window_slots=2 * group_size)
    if cuts := _window_cuts(geometry, gain_blocks):
        return replace(geometry, window_cuts=cuts)
    return _with_window_beside(geometry, gain_blocks)


def _window_cuts(geometry: Geometry, gain_blocks: int) -> tuple[int, ...]:
    """A cut of c bytes from each layer streams c for each layer in a slot, and gains c less."""
    page_bytes, unit, top = geometry.page_bytes, geometry.granularity, geometry.lowest_top
    if geometry.own_blocks * page_bytes < MIN_UNITS_TO_CUT * unit:
        return ()
    beyond_top = (geometry.own_blocks + gain_blocks) * page_bytes - top
    largest = min(beyond_top / (geometry.layers_per_slot - 1), top // 2 // unit * unit)
    cuts: set[int] = set()
    for share in _LEVEL_SHARES:
        # A block that is cut into is lost whole, so the cut takes as much of it as it can.
        first_block = (top - round_up(math.ceil(share * largest), unit)) // page_bytes
        cut = (top - first_block * page_bytes) // unit * unit
        affordable = not cuts or _num_mappings(geometry, len(cuts) + 1) <= _MOST_MAPPINGS
        if affordable and first_block > 0 and geometry.streamed_by(cut).stop > geometry.own_blocks:
            cuts.add(cut)
    return tuple(sorted(cuts))


def _num_mappings(geometry: Geometry, num_levels: int) -> int:
    return geometry.num_layers * geometry.layers_per_slot * num_levels * (num_levels + 1) // 2


def _with_window_beside(geometry: Geometry, gain_blocks: int) -> Geometry:
    """Each layer is padded with memory that holds no block, and the window is cut from that."""
    page_bytes, unit = geometry.page_bytes, geometry.granularity
    cut = round_up(math.ceil(gain_blocks * page_bytes / geometry.layers_per_slot), unit)
    stride = round_up(geometry.own_blocks * page_bytes, unit) + cut
    return replace(geometry, layer_stride=stride, window_cuts=(cut,))


def why_no_window(geometry: Geometry) -> str:
    """For a cache that was planned with a role that borrows."""
    if geometry.num_layers < MIN_GROUPS:
        return f"with fewer than {MIN_GROUPS} layers, the window would cost as much as it adds"
    return "maxExpansion allowed no more than its own cache when it started"


def group_size(spec: SliceSpec, geometry: Geometry) -> int:
    """Layers that one copy moves. The window must hold one group in use and one arriving."""
    most = max(1, geometry.window_slots // 2)
    return 1 if spec.layout is Layout.LAYER_MAJOR else min(most, spec.layer_group_size or most)


def most_gain(spec: SliceSpec, own_blocks: int) -> int:
    """The blocks that an engine may have beyond its own, net of its window."""
    return int((spec.max_expansion - 1) * own_blocks)


def headroom_blocks(own_blocks: int) -> int:
    """What a lender keeps free, so that new requests can start while a recall is under way."""
    return max(2, int(own_blocks * _HEADROOM_SHARE))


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
