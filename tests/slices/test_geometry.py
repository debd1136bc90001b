"""Sizing, packing, layouts and the blocks that a step touches."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ema_node.slices.geometry import Shelf
from ema_node.slices.layouts import layer_groups
from ema_node.slices.packing import pack
from ema_node.slices.sizing import (
    Link,
    admission_blocks,
    contribution_bytes,
    fit_window,
    hideable_bytes,
    plan_geometry,
)
from ema_node.slices.spec import Contribution, Layout, Role, SliceSpec
from ema_node.slices.touches import ElasticTable, Touches
from tests.slices.world import World

A100 = Link(260e9, 12e-6)
LLAMA_13B = {"num_layers": 40, "page_bytes": 16 * 20480, "own_blocks": 1000}


def test_a_link_hides_what_it_moves_in_a_step_less_the_first_group():
    assert hideable_bytes(100e9, 0.02, num_groups=10) == 100e9 * 0.02 * 9 / 10


def test_a_single_layer_group_hides_nothing():
    assert hideable_bytes(100e9, 0.05, num_groups=1) == 0


def test_auto_sizes_double_the_cache_with_efficient_copies_and_a_small_window():
    geometry = plan_geometry(SliceSpec(), Role.BOTH, A100, **LLAMA_13B)
    copy_bytes = geometry.window_layers // 2 * geometry.slab_blocks * geometry.page_bytes
    assert geometry.total_blocks == 2000
    assert A100.bandwidth(copy_bytes) >= 0.8 * A100.bytes_per_s
    assert geometry.window_bytes <= 1000 * geometry.block_bytes / 8


def test_a_lender_has_no_window_and_a_borrower_no_slabs():
    assert plan_geometry(SliceSpec(), Role.LEND, A100, **LLAMA_13B).window_bytes == 0
    assert plan_geometry(SliceSpec(), Role.BORROW, A100, **LLAMA_13B).num_slabs == 0


def test_the_window_takes_at_most_half_of_the_memory_beside_the_cache():
    spec = SliceSpec(layer_group_size=2)
    geometry = plan_geometry(spec, Role.BOTH, A100, **LLAMA_13B)
    assert fit_window(spec, geometry, 2 * geometry.window_bytes) == geometry
    assert fit_window(spec, geometry, geometry.window_bytes).elastic_blocks == 500
    assert fit_window(spec, geometry, 0).window_bytes == 0


def test_auto_layer_groups_shrink_before_capacity_does():
    geometry = plan_geometry(SliceSpec(), Role.BOTH, A100, **LLAMA_13B)
    fitted = fit_window(SliceSpec(), geometry, geometry.window_bytes)
    assert (geometry.window_layers, fitted.window_layers, fitted.elastic_blocks) == (4, 2, 1000)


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


def test_the_last_layer_group_may_be_short():
    assert layer_groups(7, 3) == [range(3), range(3, 6), range(6, 7)]


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 200), st.integers(1, 40), st.integers(1, 20))
def test_any_model_packs_into_any_slab_without_overlap_or_much_waste(rows, extent, layers, page):
    packing = pack(Shelf(rows, extent, 3), layers, page)
    most_blocks = extent // page * rows // layers
    assert (packing is None) == (most_blocks == 0)
    if packing:
        taken = [
            (row, start + offset + byte)
            for column, offset in (packing.home(1, cell) for cell in range(packing.blocks_per_slab))
            for row, start in packing.layer_starts(column)
            for byte in range(page)
        ]
        assert len(set(taken)) == len(taken)
        assert all(row < rows and extent <= byte < 2 * extent for row, byte in taken)
        assert packing.blocks_per_slab >= 0.9 * most_blocks


@pytest.mark.parametrize(
    ("layout", "num_runs", "group_size"),
    [(Layout.LAYER_GROUP_MAJOR, 1, 2), (Layout.SLAB_MAJOR, 3, 2), (Layout.LAYER_MAJOR, 1, 1)],
)
def test_the_layout_decides_what_one_copy_moves(layout, num_runs, group_size):
    world = World(SliceSpec(layout=layout, slab_blocks=4, layer_group_size=2))
    borrower, _ = world.join(), world.join()
    borrower.submit(34, 11)
    world.run(3)
    plan = borrower.member.plan(reads=list(range(68 - 12, 68)))
    assert (len(plan.fetches.num_bytes), plan.group_size) == (num_runs, group_size)
    assert plan.fetches.num_bytes.sum() == 12 * borrower.geometry.page_bytes


def borrowing_three_slabs(gap_blocks):
    """Its elastic blocks 56 to 67 have neighbouring homes. Layer groups are of one layer."""
    world = World(SliceSpec(slab_blocks=4, layer_group_size=1))
    borrower = world.join()
    world.join(link=Link(1e9, latency_s=(gap_blocks + 0.5) * borrower.geometry.page_bytes / 1e9))
    borrower.submit(34, 10)
    world.run(3)
    return borrower


def blocks_in(runs):
    return [(start // 2, size // 2) for start, size in zip(runs[3], runs[4], strict=True)]


def test_a_fetch_runs_through_a_gap_that_is_cheaper_than_another_copy():
    touched = [57, 60, 64, 65]
    plan = borrowing_three_slabs(gap_blocks=2).member.plan(touched, touched)
    assert blocks_in(plan.fetches) == [(57, 4), (64, 2)]
    assert blocks_in(plan.write_backs.reversed()) == [(57, 1), (60, 1), (64, 2)]


def test_a_fetch_never_runs_through_a_slab_that_was_given_back():
    borrower = borrowing_three_slabs(gap_blocks=8)
    elastic = borrower.pool.elastic
    middle = elastic.loan_of(61)
    borrower.pool.put(list(middle.used))
    assert blocks_in(borrower.member.plan([59, 64]).fetches) == [(59, 6)]
    elastic.close_loan(middle)
    assert blocks_in(borrower.member.plan([59, 64]).fetches) == [(59, 1), (64, 1)]


def test_each_lenders_slabs_make_one_copy_though_lenders_grant_in_turn():
    world = World(SliceSpec(slab_blocks=4))
    borrower, *_ = (world.join() for _ in range(3))
    borrower.submit(34)
    for _ in range(6):
        borrower.submit(4)
        world.run(3)
    blocks = [block for request in borrower.running for block in request.elastic_blocks]
    borrower.member.borrower.gap_blocks = 3
    assert len(blocks) == 24
    assert len(borrower.member.plan(blocks).fetches.num_bytes) == 2


def test_a_move_leaves_no_short_copies_behind_once_its_blocks_are_freed():
    borrower = borrowing_three_slabs(gap_blocks=0)
    borrower.drop(borrower.running[1])
    pool, elastic = borrower.pool, borrower.pool.elastic
    packing = borrower.member.borrower.slices[2].packing
    leaving = elastic.loan_of(64)
    for block in (56, 58, 60, 62, 65, 67):
        pool.claim(block)
    elastic.close_loan(leaving)
    pool.move_out(leaving)
    assert len(borrower.member.plan([56, 58, 60, 62, 65, 67]).fetches.num_bytes) == 6
    pool.put([65, 67])
    elastic.open_loan(2, leaving.slab, packing)
    blocks = [56, 58, 60, 62, *pool.take(8)]
    assert blocks_in(borrower.member.plan(blocks).fetches) == [(56, 12)]


@pytest.mark.parametrize(
    ("start", "end", "reads", "writes"),
    [
        (0, 4, [], []),  # only an own block
        (17, 18, [100, 101, 102], [102]),  # decoding reads the context and appends
        (16, 17, [100, 101, 102], [102]),  # a block that is only begun is fetched
        (4, 16, [], [100, 101]),  # blocks that are overwritten whole are not
        (6, 18, [100, 102], [100, 101, 102]),
    ],
)
def test_a_step_fetches_what_it_reads_and_writes_back_what_it_wrote(start, end, reads, writes):
    table = ElasticTable(first_elastic_block=100)
    table.extend([3, 100, 7, 101, 102, 103])
    touches = Touches(block_tokens=4)
    touches.add(table, start, end)
    assert (touches.reads, touches.writes) == (reads, writes)
