"""The memory side, on any back end. Kernels and copies may run as late or early as events allow."""

import pytest
import torch

from ema_node.blocks.plan import Move, Plan, began, ended
from ema_node.slices.orders import Order, PeerSlab
from tests.conformance.sides import (
    LAYERS,
    LEVEL,
    OWN,
    in_window,
    is_untethered,
    marked,
    moving,
    place,
    runs,
    sides,
    streaming,
)

A, B = OWN, OWN + 3  # streamed blocks


class Reader:
    """A kernel that keeps what it sees of a block, then adds to it."""

    def __init__(self, block, add=0):
        self._block, self._add, self._seen = block, add, []

    def __call__(self, layer, blocks):
        self._seen.append(blocks[self._block].clone())
        blocks[self._block] += 8 * self._add

    def seen(self):
        return torch.stack(self._seen).cpu()

    def saw(self, mark):
        return self.seen().equal(marked(mark))


def test_a_new_cache_is_zero(kit):
    with sides(kit, 1) as (side,):
        assert not side.blocks.any()


def test_attaching_measures_the_link_and_changes_nothing(kit):
    with sides(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        borrower.borrow_from(lender)
        assert borrower.link.bytes_per_s > 0
        assert lender.read(4).equal(marked(1))


@pytest.mark.parametrize("ahead", [True, False])
@pytest.mark.parametrize("group_size", [1, 2])
def test_each_layer_sees_its_own_kv_and_only_what_it_wrote_goes_home(kit, group_size, ahead):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        lender.fill(4, mark=1)
        lender.fill(7, mark=5)
        homes = {A: place(lender, 4), B: place(lender, 7)}
        readers = [Reader(A, add=1) for _ in range(3)]
        for step, reader in enumerate(readers, 1):
            plan = streaming(step, homes, written=[A], group_size=group_size, ahead=ahead)
            borrower.step(plan, lambda *a, reader=reader: (reader(*a), a[1][B].fill_(-1)))
        borrower.order(Order(after=ended(3)))
        assert lender.read(4).equal(marked(4))
        assert lender.read(7).equal(marked(5))
        assert [reader.saw(mark) for mark, reader in enumerate(readers, 1)] == [True] * 3


@pytest.mark.parametrize("group_size", [1, 2])
def test_a_step_finds_its_first_layers_fetched_by_the_step_before(kit, group_size):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        lender.fill(4, mark=1)
        lender.fill(7, mark=5)
        homes, options = {A: place(lender, 4)}, {"group_size": group_size}
        borrower.step(streaming(1, homes, [A], copies_of_step=1, **options), Reader(A, add=1))
        borrower.finish()
        lender.fill(4, mark=9)  # no plan would let this happen, so it shows what is fetched when
        options |= {"new_since": 1, "new_fetches": runs((place(lender, 7), in_window(B)))}
        plan = streaming(2, homes | {B: place(lender, 7)}, copies_of_step=2, **options)
        old, new = Reader(A), Reader(B)
        borrower.step(plan, lambda *layer: (old(*layer), new(*layer)))
        borrower.finish()
        assert old.seen().equal(torch.cat([marked(2)[:group_size], marked(9)[group_size:]]))
        assert new.saw(5)


@pytest.mark.parametrize("ahead", [True, False])
def test_a_drafters_layers_have_no_hooks_but_see_their_kv_and_send_it_home(kit, ahead):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        lender.fill(4, mark=1)
        plan = streaming(1, {A: place(lender, 4)}, written=[A], group_size=1, ahead=ahead)
        borrower.step(plan, reader := Reader(A, add=1), num_hooked=LAYERS - 2)
        borrower.order(Order(after=ended(1)))
        assert reader.saw(1)
        assert lender.read(4).equal(marked(2))


def test_a_move_undoes_an_early_fetch(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        borrower.fill(3, mark=6)
        plan = streaming(1, {A: place(lender, 4)}, copies_of_step=1)
        borrower.step(plan)
        borrower.step(Plan(2, moves=moving((place(borrower, 3), place(lender, 4)))))
        borrower.step(plan._replace(step=3), reader := Reader(A))
        borrower.finish()
        assert reader.saw(6)


def test_repeated_copies_are_made_again_whatever_the_group_size(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        lender.fill(4, mark=1)
        plan = streaming(0, {A: place(lender, 4)}, written=[A])
        for step, group_size in enumerate([1, 1, 2], 1):
            borrower.step(plan._replace(step=step, group_size=group_size), Reader(A, add=1))
        borrower.order(Order(after=ended(3)))
        assert lender.read(4).equal(marked(4))


def test_a_step_that_only_writes_does_not_overtake_its_write_backs(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        plan = Plan(
            1, write_backs=runs((in_window(A), place(lender, 4))), level=LEVEL, group_size=2
        )
        borrower.step(plan, lambda layer, blocks: blocks[A].fill_(24 + layer))
        borrower.order(Order(after=ended(1)))
        assert lender.read(4).equal(marked(3))


def test_blocks_stream_from_several_direct_links_at_once(kit):
    with sides(kit, 3) as (borrower, first, second):
        for lender in (first, second):
            borrower.borrow_from(lender, switched=False)
            lender.fill(4, mark=lender.number)
        a, b = Reader(A, add=3), Reader(B, add=3)
        plan = streaming(1, {A: place(first, 4), B: place(second, 4)}, written=[A, B])
        borrower.step(plan, lambda *args: (a(*args), b(*args)))
        borrower.order(Order(after=ended(1)))
        assert a.saw(1)
        assert b.saw(2)
        assert first.read(4).equal(marked(4))
        assert second.read(4).equal(marked(5))


def test_a_move_waits_for_the_step_that_still_writes_its_new_home(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        lender.fill(4, mark=1)
        borrower.step(Plan(1), lambda layer, blocks: blocks[3].fill_(-1))
        borrower.step(Plan(2, moves=moving((place(lender, 4), place(borrower, 3)))))
        borrower.finish()
        assert borrower.read(3).equal(marked(1))


def test_the_old_home_is_free_once_a_move_is_drained(kit):
    with sides(kit, 3) as (borrower, old, new):
        borrower.borrow_from(old, switched=False)
        borrower.borrow_from(new, switched=False)
        old.fill(4, mark=1)
        borrower.step(Plan(1), lambda layer, blocks: None)
        reader, moves = Reader(A), moving((place(old, 4), place(new, 6)))
        borrower.step(streaming(2, {A: place(new, 6)}, moves=moves), reader)
        borrower.order(Order(after=began(2)))
        old.fill(4, mark=9)
        borrower.finish()
        assert reader.saw(1)


def test_moves_run_one_after_another_and_zero_before_they_copy(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        for block in (3, 4, 5):
            borrower.fill(block, mark=block)
        out = moving((place(borrower, 3), place(lender, 4)))
        back = Move((range(3, 5),), runs((place(lender, 4), place(borrower, 4))))
        borrower.step(Plan(1, moves=(*out, back)))
        borrower.finish()
        assert not borrower.read(3).any()
        assert borrower.read(4).equal(marked(3))
        assert borrower.read(5).equal(marked(5))


def test_a_block_streams_from_an_own_home_beside_a_borrowed_one(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        borrower.fill(3, mark=1)
        lender.fill(4, mark=2)
        a, b = Reader(A, add=2), Reader(B)
        plan = streaming(1, {A: place(borrower, 3), B: place(lender, 4)}, written=[A])
        borrower.step(plan, lambda *args: (a(*args), b(*args)))
        borrower.order(Order(after=ended(1)))
        assert (a.saw(1), b.saw(2), borrower.read(3).equal(marked(3))) == (True, True, True)


def test_a_borrower_finds_and_erases_the_pattern_in_the_stamped_slab_and_no_other(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        lender.order(Order(zero=(2, 3), stamp=(3,)))
        assert borrower.order(Order(check=(PeerSlab(lender.number, 2),))) == (lender.number,)
        assert lender.blocks.any()
        assert borrower.order(Order(check=(PeerSlab(lender.number, 3),))) == ()
        assert not lender.blocks.any()


def test_zeroing_follows_the_step_in_flight_and_spares_other_slabs(kit):
    with sides(kit, 1) as (side,):
        side.step(Plan(1), lambda layer, blocks: blocks[:OWN].fill_(1))
        side.order(Order(after=ended(1), zero=(3, 0, 1)))
        expected = [1, 1, 0, 0, 0, 0, 1, 1, 0, 0, *[1] * 10]
        for _ in range(2):
            assert side.blocks[:, :OWN].amax(dim=2).tolist() == [expected] * LAYERS
            side.finish()


def test_the_tether_is_held_for_as_long_as_the_memory_is_mapped(kit):
    with sides(kit) as (borrower, lender):
        tether = borrower.borrow_from(lender)
        borrower.step(streaming(1, {A: place(lender, 4)}))
        assert not is_untethered(tether)
        borrower.detach(lender, after=ended(1))
        assert is_untethered(tether)


def test_closing_finishes_queued_copies_before_it_unmaps(kit):
    with sides(kit) as (borrower, lender):
        tether = borrower.borrow_from(lender)
        lender.fill(4, mark=1)
        borrower.step(streaming(1, {A: place(lender, 4)}, written=[A]), Reader(A, add=1))
        borrower.close()
        assert is_untethered(tether)
        assert lender.read(4).equal(marked(2))


def test_stalls_are_sampled(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        borrower.step(streaming(1, {A: place(lender, 4)}))
        assert borrower.stall_sample() > 0


def test_a_step_that_skips_a_layers_wait_fails_rather_than_return_wrong_tokens(kit):
    with sides(kit) as (borrower, lender):
        borrower.borrow_from(lender)
        homes = {A: place(lender, 4)}
        with (
            pytest.raises(RuntimeError, match="8 layers"),
            borrower.streamer.step(streaming(1, homes)),
        ):
            pass
        with (
            pytest.raises(RuntimeError, match="was due"),
            borrower.streamer.step(streaming(2, homes)),
        ):
            borrower.streamer.before_layer(1)
