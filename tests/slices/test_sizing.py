"""How a cache is divided, and how much of it an engine wants and offers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ema_node.member.demand import admission_blocks
from ema_node.spec.links import Link
from ema_node.spec.memory_slice import Contribution, Role, SliceSpec
from ema_node.spec.sizing import MIN_UNITS_TO_CUT, contribution_bytes, plan_geometry

A100, UNIT = Link(260e9, 12e-6), 2 << 20
LLAMA_13B = {"num_layers": 40, "page_bytes": 16 * 20480, "own_blocks": 1000, "granularity": UNIT}


def test_auto_sizes_double_the_cache_with_efficient_copies_and_a_small_window():
    geometry = plan_geometry(SliceSpec(), Role.BOTH, A100, **LLAMA_13B)
    copy_bytes = geometry.window_slots // 2 * geometry.slab_blocks * geometry.page_bytes
    assert geometry.num_addresses == pytest.approx(2000, rel=0.03)
    assert A100.bandwidth(copy_bytes) >= 0.8 * A100.bytes_per_s
    assert geometry.window_blocks(len(geometry.window_cuts)) <= 1000 / 8
    assert geometry.window_blocks(1) <= 1000 / 40


def test_a_lender_has_no_window_and_a_borrower_no_slabs():
    assert plan_geometry(SliceSpec(), Role.LEND, A100, **LLAMA_13B).window_cuts == ()
    assert plan_geometry(SliceSpec(), Role.BORROW, A100, **LLAMA_13B).num_slabs == 0


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.integers(4, 252),
    st.integers(1 << 12, 1 << 22),
    st.integers(8, 50_000),
    st.sampled_from([1.05, 2, 8]),
)
def test_any_cache_gets_a_window_that_reaches_beyond_it_and_takes_no_more_memory(
    layers, page_bytes, own_blocks, expansion
):
    shape = {"num_layers": layers, "page_bytes": page_bytes, "own_blocks": own_blocks}
    spec = SliceSpec(max_expansion=expansion)
    geometry = plan_geometry(spec, Role.BOTH, A100, **shape, granularity=UNIT)
    assert bool(geometry.window_cuts) == ((expansion - 1) * own_blocks >= 1)
    assert all(0 < window.start <= own_blocks < window.stop for window in geometry.windows[1:])
    if own_blocks * page_bytes >= MIN_UNITS_TO_CUT * UNIT:
        assert geometry.layer_stride == own_blocks * page_bytes


def test_a_queue_counts_only_as_far_as_a_few_steps_could_start_it():
    assert admission_blocks([30] * 1000, step_blocks=100) == 420
    assert admission_blocks([5000, 30], step_blocks=100) == 5000  # a whole prompt must fit
    assert admission_blocks([30, 30], step_blocks=100) == 60


def test_contributions_are_equal_parts_a_size_or_a_share():
    geometry = plan_geometry(SliceSpec(), Role.BOTH, A100, **LLAMA_13B)
    shareable = geometry.num_slabs * geometry.slab_bytes
    assert contribution_bytes(Contribution(), geometry, 1) == shareable
    equal_part = contribution_bytes(Contribution(), geometry, 3)
    assert 0 <= equal_part - shareable / 3 < geometry.slab_bytes
    assert contribution_bytes(Contribution(num_bytes=1 << 30), geometry, 3) == 1 << 30
    assert contribution_bytes(Contribution(num_bytes=1 << 50), geometry, 3) == shareable
    assert (
        contribution_bytes(Contribution(fraction=0.25), geometry, 3) == 250 * geometry.block_bytes
    )
