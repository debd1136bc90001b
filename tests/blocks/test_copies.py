"""How streamed blocks are joined into copies."""

from array import array

import pytest

from ema_node.blocks.places import MAX_OFFSET
from ema_node.blocks.tables import Accesses
from ema_node.slices.links import Link
from ema_node.slices.spec import Layout, SliceSpec
from tests.slices.scenes import SPEC, overloaded
from tests.slices.world import World

PAGE = 2


def copies(engine, reads, writes=()):
    """Fetches and write-backs, each as a first block and a length."""
    accesses = Accesses(block_tokens=2)
    accesses.reads, accesses.writes = array("q", reads), array("q", writes)
    gap = engine.member.borrower.budget.gap_blocks
    fetches, write_backs = engine.pool.streamed.copies(accesses, engine.pool.level, False, gap)
    return [
        [((at & MAX_OFFSET) // PAGE, size // PAGE) for _, at, size in zip(*runs, strict=True)]
        for runs in (fetches, write_backs and write_backs.reversed())
        if runs
    ]


def borrowing_three_slabs(gap_blocks):
    """Returns the engine, and its 12 numbers whose homes are neighbours too."""
    world = World(SPEC)
    borrower = world.join()
    world.join(link=Link(1e9, latency_s=(gap_blocks + 0.5) * PAGE / 1e9))
    _, request = borrower.submit(34, 13)
    world.run(3)
    return world, borrower, sorted(request.blocks)[1:]


@pytest.mark.parametrize(
    ("layout", "num_runs", "group_size"),
    [(Layout.LAYER_GROUP_MAJOR, 3, 2), (Layout.SLAB_MAJOR, 6, 2), (Layout.LAYER_MAJOR, 3, 1)],
)
def test_the_layout_decides_what_one_copy_moves(layout, num_runs, group_size):
    spec = SliceSpec(layout=layout, slab_blocks=4, layer_group_size=2)
    world, borrower, _ = overloaded(spec, sizes=(34, 17))
    plan = borrower.schedule(world.now)
    assert (len(plan.fetches.num_bytes), plan.group_size) == (num_runs, group_size)
    assert plan.fetches.num_bytes.sum() == (17 + borrower.pool.window_blocks) * PAGE


def test_a_fetch_runs_through_a_gap_that_is_cheaper_than_another_copy():
    _, borrower, n = borrowing_three_slabs(gap_blocks=2)
    touched = [n[1], n[4], n[8], n[9]]
    fetches, write_backs = copies(borrower, touched, touched)
    assert fetches == [(n[1], 4), (n[8], 2)]
    assert write_backs == [(n[1], 1), (n[4], 1), (n[8], 2)]


def test_a_fetch_never_runs_through_a_whole_slab_which_may_have_been_given_back():
    _, borrower, n = borrowing_three_slabs(gap_blocks=8)
    assert copies(borrower, [n[3], n[7]]) == [[(n[3], 5)]]
    assert copies(borrower, [n[3], n[8]]) == [[(n[3], 1), (n[8], 1)]]


def scattered(renumber, latency_s):
    """Two lenders have granted in turn, and one has then recalled a part."""
    world = World(SPEC)
    borrower = world.join(own_blocks=500, renumber=renumber)
    first, _ = (world.join(own_blocks=500, link=Link(1e9, latency_s)) for _ in range(2))
    borrower.submit(500)
    for _ in range(40):
        borrower.submit(4)
        world.run(2)
    first.submit(440)
    world.run(6)
    assert borrower.member.meter.recall_preemptions == 0 < first.member.lender.num_reclaims
    return borrower, len(borrower.schedule(world.now).fetches.num_bytes)


def test_numbers_are_sorted_when_short_copies_cost_a_noticeable_part_of_a_step():
    _, cheap_copies = scattered(renumber=True, latency_s=1e-9)
    _, costly_copies = scattered(renumber=True, latency_s=3e-6)
    assert costly_copies <= 8 < cheap_copies


def test_numbers_that_cannot_be_sorted_still_make_about_a_copy_a_slab():
    borrower, num_copies = scattered(renumber=False, latency_s=3e-6)
    assert num_copies <= 1.25 * borrower.num_borrowed


def test_a_step_reuses_the_last_ones_copies_until_a_block_is_moved():
    world, borrower, first, _ = overloaded(sizes=(34, 12), num_lenders=2)
    before = borrower.schedule(world.now)
    borrower.adapter.plan()  # as the Python API makes one between any two steps
    assert borrower.schedule(world.now).repeats(before)
    first.submit(34)
    world.run(3)
    assert not borrower.schedule(world.now).repeats(before)


def new_fetches(engine, reads):
    accesses = Accesses(block_tokens=2)
    accesses.reads = array("q", reads)
    runs = engine.pool.streamed.new_fetches(accesses, engine.pool.level, within_slabs=False)
    ends = zip(runs.targets & MAX_OFFSET, runs.num_bytes, strict=True) if runs else ()
    return [block for at, size in ends for block in range(at // PAGE, (at + size) // PAGE)]


def test_only_blocks_that_the_last_step_did_not_read_are_new_and_no_gap_is_copied():
    _, borrower, blocks = borrowing_three_slabs(gap_blocks=2)
    new_fetches(borrower, [blocks[1]])
    assert new_fetches(borrower, blocks[:3]) == [blocks[0], blocks[2]]
    assert new_fetches(borrower, blocks[:2]) == []
    assert new_fetches(borrower, blocks[:3]) == [blocks[2]]


def test_a_number_with_another_home_is_new():
    _, borrower, blocks = borrowing_three_slabs(gap_blocks=0)
    streamed = borrower.pool.streamed
    new_fetches(borrower, blocks[:3])
    homes = [streamed.remove(block) for block in blocks[:2]]
    for block, home in zip(blocks[:2], reversed(homes), strict=True):
        streamed.add(block, home)
    assert new_fetches(borrower, blocks[:3]) == blocks[:2]


def test_every_block_is_new_once_the_window_has_changed():
    _, borrower, blocks = borrowing_three_slabs(gap_blocks=0)
    new_fetches(borrower, blocks[:3])
    borrower.pool.streamed.resize(borrower.pool.window)
    assert new_fetches(borrower, blocks[:3]) == blocks[:3]
