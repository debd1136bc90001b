"""Orders are numbered, merged while unsent, and done only when every rank has answered."""

import pytest

from ema_node.spec.memory_slice import Role
from ema_node.spec.orders import Done, Order, Orders
from tests.slices.rank import GARBAGE
from tests.slices.scenes import SPEC, overloaded
from tests.slices.world import World


def test_however_many_recalls_arrive_during_one_step_a_rank_gets_one_order_at_a_time():
    world = World(SPEC)
    borrower, lender = (world.join(own_blocks=2400) for _ in range(2))
    borrower.submit(2400)
    world.run()
    borrower.member.expect(2000)
    world.settle()
    borrower.schedule()
    borrower.member.expect(2000)
    assert lender.num_lent > 500
    (rank,) = borrower.ranks
    for _ in range(600):
        lender.member.expect(4)
        world.settle(frozen=[rank])
    assert len(rank.orders) == 1
    world.settle()
    assert lender.pool.num_free == 2400


def test_a_slab_is_released_only_once_every_rank_has_finished_its_copies():
    world, borrower, lender = overloaded(num_ranks=2)
    lender.submit(34)
    world.run(2, frozen=[borrower.ranks[1]])
    assert lender.num_lent == 8
    world.run(2)
    assert lender.num_lent == 0


def test_a_slab_is_granted_only_once_every_rank_has_zeroed_it():
    world = World(SPEC, num_ranks=2)
    borrower, lender = world.join(), world.join()
    borrower.submit(*[4] * 16)
    world.run(4, frozen=[lender.ranks[0]])
    assert borrower.num_borrowed == 0
    world.run(2)
    assert borrower.num_borrowed == 8


def test_an_engine_whose_orders_fail_gives_its_loans_back_by_unmapping():
    world, borrower, lender = overloaded()
    borrower.member.orders.abandon()
    world.cut(borrower.number, lender.number)
    world.run(8)
    assert lender.pool.num_free == 34


def test_a_lender_whose_orders_fail_zeroes_what_comes_back_in_its_next_step():
    world, borrower, lender = overloaded()
    lender.member.orders.abandon()
    world.cut(borrower.number, lender.number)
    world.run(8)
    (rank,) = lender.ranks
    assert rank.memory.any()
    lender.schedule()
    world.settle()
    assert (lender.pool.num_free, rank.memory.any()) == (34, False)


@pytest.mark.parametrize("num_ranks", [1, 2])
def test_a_lender_that_loses_a_memory_side_as_it_zeroes_a_grant_has_its_whole_cache(num_ranks):
    world = World(SPEC, num_ranks)
    borrower, lender = world.join(), world.join(Role.LEND)
    borrower.submit(*[4] * 16)
    world.run(8, frozen=lender.ranks)
    first, *others = lender.ranks
    first.slab(first.orders[0].zero[-1])[:] = GARBAGE  # it had not got so far
    world.lose_memory_side(lender)
    assert (lender.pool.num_free < 34) == bool(others)  # which may still be zeroing
    world.settle()
    assert (lender.pool.num_free, borrower.num_borrowed) == (34, 0)
    (request,) = lender.submit(34)
    world.run()  # the step fails if it finds garbage, or the test pattern
    assert len(request.marks) == 34


def test_an_answer_to_another_order_is_refused():
    sent = []
    orders = Orders(num_ranks=1, send=sent.append)
    orders.issue(Order(after=3), then=print)
    with pytest.raises(ValueError, match="out of turn"):
        orders.acknowledge(0, Done(sent[0].number + 1))
