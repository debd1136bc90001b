"""The policy, one rule at a time. An engine has 34 blocks, of which 8 slabs of 4 can be lent."""

from dataclasses import replace

import pytest

from ema_node.slices.layouts import OWN_LANE
from ema_node.slices.member import TICK_S
from ema_node.slices.messages import Ask, Grant, ProtocolError, Recall, Release
from ema_node.slices.sizing import Link
from ema_node.slices.spec import Contribution, ReclaimPolicy, Role, SliceSpec
from tests.slices.world import STEP_S, World

SPEC = SliceSpec(slab_blocks=4)
SLAB_BYTES = 4 * 4 * 2


def link_for(num_slabs):
    """A link that hides this many slabs: three of the four layer groups are overlapped."""
    return Link((num_slabs + 0.5) * SLAB_BYTES / (STEP_S * 3 / 4))


def overloaded(spec=SPEC, sizes=(4,) * 16, num_lenders=1, **link):
    world = World(spec)
    borrower = world.join()
    lenders = [world.join(**link) for _ in range(num_lenders)]
    borrower.submit(*sizes)
    world.run(4)
    return world, borrower, *lenders


def test_an_engine_within_its_share_borrows_and_copies_nothing():
    world, borrower, _ = overloaded(sizes=(8, 8, 8))
    borrower.schedule(world.now)
    assert borrower.num_borrowed == 0
    assert not borrower.in_flight[0][0].streams


def test_only_the_excess_is_remote():
    _, borrower, _ = overloaded(sizes=(20, 20))
    assert borrower.pool.own.num_free == 0
    assert borrower.pool.elastic.num_used == 6


def test_a_borrower_asks_before_it_is_full():
    _, borrower, _ = overloaded(sizes=(4,) * 8)
    assert borrower.pool.own.num_free == 2
    assert borrower.num_borrowed > 0


def test_a_request_that_arrives_during_a_step_starts_in_the_next():
    world, borrower, _ = overloaded(sizes=(30,))
    (request,) = borrower.submit(20)
    borrower.member.expect(world.now, 20)
    world.settle()
    borrower.schedule(world.now)
    assert request in borrower.running


def test_a_lender_recalls_as_a_request_arrives():
    world, _, lender = overloaded()
    lender.member.expect(world.now, 20)
    assert [type(message) for _, message in lender.member.outbox.messages] == [Recall]


def test_a_step_reuses_the_last_ones_copies_until_a_block_is_moved():
    _, borrower, _ = overloaded(sizes=(34, 4))
    member, pool, blocks = borrower.member, borrower.pool, borrower.running[1].blocks
    first = member.plan(blocks, blocks[-1:])
    assert member.plan(blocks, blocks[-1:]).repeats(first)
    assert not member.plan(blocks, blocks[-2:]).repeats(first)
    before = member.plan(blocks, blocks[-1:])
    borrower.drop(borrower.running[0])
    pool.elastic.close_loan(loan := pool.elastic.loan_of(blocks[-1]))
    pool.move_out(loan)
    after = member.plan(blocks, blocks[-1:])
    assert before.write_backs.target_lane.tolist() != [OWN_LANE]
    assert after.write_backs.target_lane.tolist() == [OWN_LANE]


@pytest.mark.parametrize(("step_s", "num_offers"), [(0.95 * STEP_S, 0), (0.8 * STEP_S, 1)])
def test_peers_hear_only_of_large_changes_in_the_bound(step_s, num_offers):
    world, borrower, _ = overloaded()
    borrower.member.step_finished(step_s)
    world.tick()
    assert len(borrower.member.outbox.messages) == num_offers


def test_max_expansion_bounds_borrowing():
    _, borrower, _ = overloaded(replace(SPEC, max_expansion=1.25))
    assert borrower.pool.num_used == 40  # the most requests of 4 within 1.25 × 34


def test_slabs_that_do_not_divide_among_the_peers_can_still_be_lent():
    world = World(SPEC)
    lender, borrowers = world.join(Role.LEND), [world.join(Role.BORROW) for _ in range(3)]
    for borrower in borrowers:
        borrower.submit(*[4] * 16)
    world.run(6)
    assert sorted(map(len, lender.lent.values())) == [2, 3, 3]


def test_a_pair_uses_the_smaller_contribution():
    world = World(replace(SPEC, contribution=Contribution(fraction=0.5)))
    small, _ = world.join(own_blocks=18), world.join(own_blocks=130)
    small.submit(*[4] * 9)
    world.run(4)
    assert small.num_borrowed == 2  # half of its own 18 blocks


def test_borrowing_is_bounded_by_what_the_link_hides():
    _, borrower, _ = overloaded(link=link_for(3))
    assert borrower.num_borrowed == 3


def test_a_lenders_short_steps_do_not_bound_its_borrower():
    world = World(SPEC)
    borrower, lender = world.join(), world.join(link=link_for(4))
    lender.member.step_finished(STEP_S / 4)
    borrower.submit(*[4] * 16)
    world.run(4)
    assert borrower.num_borrowed == 4


def test_many_small_write_backs_lower_the_bound_gradually():
    link = Link(link_for(8).bytes_per_s, latency_s=STEP_S / 100)
    _, borrower, _ = overloaded(link=link)
    member, limits = borrower.member, []
    blocks = [block for request in borrower.running for block in request.elastic_blocks]
    member.plan(reads=blocks, writes=sorted(blocks)[::2])
    for _ in range(300):
        member.tick(member.context.now)
        limits.append(borrower.pool.elastic_limit)
    assert limits[0] - limits[3] <= 1
    assert limits[0] - limits[-1] >= 2


@pytest.mark.parametrize(("hidden_slabs", "num_borrowed"), [(2, 0), (4, 4)])
def test_a_link_that_costs_more_than_a_larger_batch_gains_is_not_used(hidden_slabs, num_borrowed):
    world = World(SPEC)
    borrower, _ = world.join(), world.join(link=link_for(hidden_slabs))
    for seconds in [STEP_S / 100, *[STEP_S] * 31]:  # one mistimed step changes nothing
        borrower.member.step_finished(seconds)
    borrower.submit(*[4] * 16)
    world.run(4)
    assert borrower.num_borrowed == num_borrowed


@pytest.mark.parametrize(("hidden_slabs", "group_size"), [(0.25, 1), (8, 2)])
def test_auto_layer_groups_are_single_layers_on_a_slow_link(hidden_slabs, group_size):
    world = World(SPEC)
    borrower = world.join(layers=32)
    world.join(layers=32, link=Link(8 * link_for(hidden_slabs).bytes_per_s))
    for _ in range(16):
        borrower.member.step_finished(STEP_S)
    world.tick()
    assert borrower.member.plan().group_size == group_size
    assert borrower.member.borrower.slices[2].hideable_bytes > 0


@pytest.mark.parametrize(("step_s", "num_free_left"), [(STEP_S, [1, 2]), (STEP_S / 2, [0, 3])])
def test_beyond_the_bound_the_fullest_slab_is_filled_so_that_others_empty(step_s, num_free_left):
    _, borrower, _ = overloaded(sizes=(34, 16), link=link_for(4))
    fuller, emptier, *_ = borrower.member.borrower.slices[2].loans.values()
    borrower.pool.put([*fuller.numbers[:1], *emptier.numbers[:3]])
    borrower.member.step_finished(step_s)
    borrower.member.borrower.measure()
    borrower.pool.elastic.take(near=None)
    assert [len(fuller.free), len(emptier.free)] == num_free_left


def test_a_borrower_allows_for_others_on_its_lenders_link():
    world = World(SPEC)
    first, second = (world.join(Role.BORROW) for _ in range(2))
    world.join(Role.LEND, link=link_for(8), switched=True)
    first.submit(34, 15)
    world.run(6)
    assert first.num_borrowed == 4
    alone, beside = (engine.member.borrower.slices[3].bytes_per_s for engine in (first, second))
    assert alone / beside == pytest.approx(1 + 4 / 8.5, abs=0.02)


def test_the_bound_follows_a_shorter_step():
    _, borrower, _ = overloaded(link=link_for(4))
    borrower.member.step_finished(STEP_S / 2)
    borrower.member.borrower.measure()
    assert borrower.pool.elastic_limit == 8  # 2.25 slabs, less what write-backs take


@pytest.mark.parametrize(("switched", "num_slabs"), [(False, 6), (True, 3)])
def test_links_behind_a_switch_share_the_borrowers_budget(switched, num_slabs):
    _, borrower, *_ = overloaded(num_lenders=2, link=link_for(3), switched=switched)
    assert borrower.num_borrowed == num_slabs


@pytest.mark.parametrize(("switched", "num_slabs"), [(False, 6), (True, 3)])
def test_links_behind_a_switch_share_the_lenders_budget(switched, num_slabs):
    world = World(SPEC)
    borrowers = [world.join(Role.BORROW) for _ in range(2)]
    lender = world.join(Role.LEND, link=link_for(3), switched=switched)
    for borrower in borrowers:
        borrower.submit(*[4] * 16)
    world.run(6)
    assert lender.num_lent == num_slabs


def test_a_borrower_picks_the_least_used_slice():
    world = World(SPEC)
    borrower, busy, idle = (world.join() for _ in range(3))
    busy.submit(22)
    world.run(2)
    borrower.submit(20, 20)
    world.run(3)
    assert (busy.num_lent, idle.num_lent) == (0, 2)


def test_roles_are_respected():
    world = World(SPEC)
    lends, borrows = world.join(Role.LEND), world.join(Role.BORROW)
    lends.submit(*[4] * 16)
    world.run(4)
    assert lends.num_borrowed == 0
    lends.clear()
    borrows.submit(*[4] * 16)
    world.run(8)
    assert borrows.num_borrowed == 8


def test_an_idle_engine_holds_no_loans():
    world, borrower, lender = overloaded()
    assert lender.num_lent == 8
    borrower.clear()
    world.run(4)
    assert lender.pool.num_free == 34


def test_a_request_is_kept_in_few_slabs():
    world, borrower, _ = overloaded(sizes=(34, 24))
    borrower.drop(borrower.running[1])
    requests = borrower.submit(1, 1, 1)
    for _ in range(4):
        world.run()
        for request in requests:
            request.wanted += 1
    loan_of = borrower.pool.elastic.loan_of
    assert [len({loan_of(block) for block in request.blocks}) for request in requests] == [1, 1, 1]


def test_a_recall_takes_the_slab_with_the_fewest_active_requests():
    world = World(replace(SPEC, contribution=Contribution(2 * SLAB_BYTES)))
    borrower, lender = world.join(), world.join()
    _, alone, *crowd = borrower.submit(34, 4, 1, 1, 1)
    world.run(3)
    lender.submit(26)
    world.run(3)
    assert lender.num_lent == 1
    assert list(borrower.waiting) == [alone]
    assert all(request in borrower.running for request in crowd)


def test_a_recalled_slab_moves_to_another_lender_rather_than_preempt():
    spec = replace(SPEC, contribution=Contribution(fraction=1))
    world, borrower, first, second = overloaded(spec, sizes=(34, 16), num_lenders=2)
    first.submit(34)
    world.run(4)
    assert (first.num_lent, len(first.running)) == (0, 1)
    assert second.num_lent >= 4
    assert borrower.member.borrower.num_moved_blocks > 0
    assert borrower.member.borrower.num_preemptions == 0


def test_a_recalled_slab_moves_into_own_memory_that_has_come_free():
    world, borrower, lender = overloaded(sizes=(34, 16))
    borrower.drop(borrower.running[0])
    lender.submit(34)
    world.run(3)
    assert (borrower.num_borrowed, borrower.pool.own.num_used) == (0, 16)
    assert borrower.member.borrower.num_preemptions == 0


@pytest.mark.parametrize(("latency_s", "num_preempted"), [(STEP_S / 100, 0), (STEP_S / 40, 1)])
def test_a_request_moved_into_more_pieces_than_a_step_hides_is_preempted(latency_s, num_preempted):
    link = Link(1e9, latency_s)
    world, borrower, lender = overloaded(sizes=(*[1] * 34, 12), link=link)
    for request in borrower.running[:24:2]:
        borrower.drop(request)
    lender.submit(34)
    world.run(5)
    assert borrower.member.borrower.num_moved_blocks == 12
    assert borrower.member.borrower.num_preemptions == num_preempted


def test_a_borrower_hands_back_within_two_steps():
    world, borrower, lender = overloaded()
    lender.submit(34)
    world.run(3)
    counts = borrower.member.borrower.reclaim_steps
    assert sum(counts[:3]) == sum(counts) > 0


def test_after_a_preemption_the_borrower_is_capped_for_the_cooldown():
    world, borrower, lender = overloaded(replace(SPEC, preemption_cooldown_s=5))
    lender.submit(20)
    world.run(5)
    level = borrower.num_borrowed
    lender.clear()
    world.run(int(3.25 / TICK_S))
    assert borrower.num_borrowed == level < 8
    world.run(int(1.5 / TICK_S))
    assert borrower.num_borrowed == 8


def test_a_lender_recalls_before_it_runs_short():
    world = World(SPEC)
    borrower, lender = world.join(), world.join()
    (request,) = lender.submit(5)
    borrower.submit(*[4] * 16)
    world.run(4)
    while request.wanted < 34:
        request.wanted += 1
        world.run()
        assert len(request.blocks) == request.wanted


def test_lender_preempts_nothing_while_a_loan_is_out():
    world = World(SPEC)
    borrower, lender = world.join(), world.join()
    requests = lender.submit(2, 2)
    borrower.submit(*[4] * 16)
    world.run(4)
    for request in requests:
        request.wanted = 16
    world.run(20, frozen=[borrower])
    world.run(3)
    assert lender.own_preemptions == 0
    assert [len(request.blocks) for request in requests] == [16, 16]


def test_a_late_borrowers_slabs_stay_fenced_and_the_lender_serves_from_the_rest():
    world, borrower, lender = overloaded(replace(SPEC, reclaim_timeout_s=1))
    lender.submit(34)
    world.run(12, frozen=[borrower])
    ledger = lender.member.ledger
    assert ledger.is_overdue(ledger.accounts[borrower.number])
    assert (lender.num_lent, lender.member.is_reclaiming) == (8, False)
    world.kill(borrower)
    world.run(8)
    assert len(lender.running) == 1


def test_a_cut_link_frees_nothing_until_the_borrower_lets_go():
    world, borrower, lender = overloaded()
    world.cut(borrower.number, lender.number)
    world.run(30, frozen=[borrower])
    assert lender.num_lent == 8
    world.run(8)
    assert lender.pool.num_free == 34


def test_policy_never_recalls_nothing():
    world, _, lender = overloaded(replace(SPEC, reclaim_policy=ReclaimPolicy.NEVER))
    lender.submit(20)
    world.run(10)
    assert (lender.num_lent, lender.running) == (8, [])


def test_cached_prefixes_are_dropped_only_from_slabs_really_taken():
    _, _, lender = overloaded(sizes=(20, 20))
    lent = {b for slab in lender.lent[1] for b in lender.geometry.blocks_of(slab)}
    assert lender.pool.take_forgotten() == lent
    assert len(lent) == 8


def test_cached_blocks_are_reused_oldest_first_until_a_peer_wants_whole_slabs():
    pool = World(SPEC).join().pool
    pool.put(reversed(pool.take(34)), cached=True)
    assert pool.take(2) == [33, 32]
    pool.own.packed = True
    assert pool.take(2) == [0, 1]


@pytest.mark.parametrize(
    "messages",
    [[Release((0,))], [Release((7, 7))], [Ask(1), Ask(1)], [Grant((0,))], [Recall(0), Grant(())]],
)
def test_a_message_out_of_turn_is_refused_and_moves_no_slab(messages):
    world, borrower, lender = overloaded(sizes=(20, 20))
    *fine, bad = messages
    for message in fine:
        lender.member.receive(world.now, borrower.number, message)
    with pytest.raises(ProtocolError):
        lender.member.receive(world.now, borrower.number, bad)
    assert lender.lent[borrower.number] == {6, 7}
