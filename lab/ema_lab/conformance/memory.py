"""The memory side. Kernels and copies may run as late or as early as their events allow."""

import torch

from ema_lab.conformance.kit import Kit
from ema_lab.conformance.sides import (
    LAYERS,
    LEVEL,
    OWN,
    A,
    B,
    Reader,
    expect_marks,
    marked,
    pair,
    sides,
)
from ema_lab.conformance.suite import Suite, expect, expect_equal, expect_error
from ema_node.spec.orders import Order, PeerSlab
from ema_node.spec.plan import Move, Plan, began, ended

CHECKS = Suite()


@CHECKS.add()
def a_new_cache_is_zero(kit: Kit) -> None:
    with sides(kit, 1) as (side,):
        expect(not side.blocks.any(), "a new cache is not zero")


@CHECKS.add()
def attaching_measures_the_link_and_changes_nothing(kit: Kit) -> None:
    with sides(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        expect(borrower.borrow_from(lender).bytes_per_s > 0, "the link has no speed")
        lender.expect_holds(4, mark=1)


@CHECKS.add(group_size=[2, 1], ahead=[True, False], neighbours=[False, True])
def each_layer_sees_its_own_kv_and_only_what_it_wrote_goes_home(
    kit: Kit, group_size: int, ahead: bool, neighbours: bool
) -> None:
    with pair(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        lender.fill(7, mark=5)
        homes = {A: lender.place(4), B: lender.place(7)}
        readers = [Reader(A, add=1) for _ in range(3)]
        for step, reader in enumerate(readers, 1):
            plan = borrower.streaming(
                step, homes, [A], neighbours, group_size=group_size, ahead=ahead
            )
            borrower.step(plan, reader, lambda _, blocks: blocks[B].fill_(-1))
        borrower.order(Order(after=ended(3)))
        lender.expect_holds(4, mark=4)
        lender.expect_holds(7, mark=5)
        for mark, reader in enumerate(readers, 1):
            reader.expect_saw(mark)


@CHECKS.add(group_size=[1, 2])
def a_step_finds_its_first_layers_fetched_by_the_step_before(kit: Kit, group_size: int) -> None:
    with pair(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        lender.fill(7, mark=5)
        homes = {A: lender.place(4)}
        plan = borrower.streaming(1, homes, [A], copies_of_step=1, group_size=group_size)
        borrower.step(plan, Reader(A, add=1))
        borrower.finish()
        lender.fill(4, mark=9)  # no plan would let this happen, so it shows what is fetched when
        plan = borrower.streaming(
            2,
            homes | {B: lender.place(7)},
            copies_of_step=2,
            group_size=group_size,
            new_since=1,
            new_fetches=borrower.runs((lender.place(7), borrower.in_window(B))),
        )
        old, new = Reader(A), Reader(B)
        borrower.step(plan, old, new)
        borrower.finish()
        expected = torch.cat([marked(2)[:group_size], marked(9)[group_size:]])
        expect_marks(old.seen(), expected, "the block that was fetched early")
        new.expect_saw(5)


@CHECKS.add(ahead=[True, False])
def a_drafters_layers_have_no_hooks_but_see_their_kv_and_send_it_home(
    kit: Kit, ahead: bool
) -> None:
    with pair(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        plan = borrower.streaming(1, {A: lender.place(4)}, [A], group_size=1, ahead=ahead)
        reader = Reader(A, add=1)
        borrower.step(plan, reader, num_hooked=LAYERS - 2)
        borrower.order(Order(after=ended(1)))
        reader.expect_saw(1)
        lender.expect_holds(4, mark=2)


@CHECKS.add()
def a_move_undoes_an_early_fetch(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        borrower.fill(3, mark=6)
        plan, reader = borrower.streaming(1, {A: lender.place(4)}, copies_of_step=1), Reader(A)
        borrower.step(plan)
        borrower.step(Plan(2, moves=borrower.moving((borrower.place(3), lender.place(4)))))
        borrower.step(plan._replace(step=3), reader)
        borrower.finish()
        reader.expect_saw(6)


@CHECKS.add()
def repeated_copies_are_made_again_whatever_the_group_size(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        plan = borrower.streaming(0, {A: lender.place(4)}, [A])
        for step, group_size in enumerate([1, 1, 2], 1):
            borrower.step(plan._replace(step=step, group_size=group_size), Reader(A, add=1))
        borrower.order(Order(after=ended(3)))
        lender.expect_holds(4, mark=4)


@CHECKS.add()
def a_step_that_only_writes_does_not_overtake_its_write_backs(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        write_backs = borrower.runs((borrower.in_window(A), lender.place(4)))
        plan = Plan(1, write_backs=write_backs, level=LEVEL, group_size=2)
        borrower.step(plan, lambda layer, blocks: blocks[A].fill_(3 * LAYERS + layer))
        borrower.order(Order(after=ended(1)))
        lender.expect_holds(4, mark=3)


@CHECKS.add()
def blocks_stream_from_several_direct_links_at_once(kit: Kit) -> None:
    with sides(kit, 3) as (borrower, first, second):
        for lender in (first, second):
            borrower.borrow_from(lender, switched=False)
            lender.fill(4, mark=lender.number)
        a, b = Reader(A, add=3), Reader(B, add=3)
        borrower.step(borrower.streaming(1, {A: first.place(4), B: second.place(4)}, [A, B]), a, b)
        borrower.order(Order(after=ended(1)))
        a.expect_saw(1)
        b.expect_saw(2)
        first.expect_holds(4, mark=4)
        second.expect_holds(4, mark=5)


@CHECKS.add()
def a_move_waits_for_the_step_that_still_writes_its_new_home(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        borrower.step(Plan(1), lambda _, blocks: blocks[3].fill_(-1))
        borrower.step(Plan(2, moves=borrower.moving((lender.place(4), borrower.place(3)))))
        borrower.finish()
        borrower.expect_holds(3, mark=1)


@CHECKS.add()
def the_old_home_is_free_once_a_move_is_drained(kit: Kit) -> None:
    with sides(kit, 3) as (borrower, old, new):
        borrower.borrow_from(old, switched=False)
        borrower.borrow_from(new, switched=False)
        old.fill(4, mark=1)
        borrower.step(Plan(1))
        reader, moves = Reader(A), borrower.moving((old.place(4), new.place(6)))
        borrower.step(borrower.streaming(2, {A: new.place(6)}, moves=moves), reader)
        borrower.order(Order(after=began(2)))
        old.fill(4, mark=9)
        borrower.finish()
        reader.expect_saw(1)


@CHECKS.add()
def moves_run_one_after_another_and_zero_before_they_copy(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        for block in (3, 4, 5):
            borrower.fill(block, mark=block)
        out = borrower.moving((borrower.place(3), lender.place(4)))
        back = Move((range(3, 5),), borrower.runs((lender.place(4), borrower.place(4))))
        borrower.step(Plan(1, moves=(*out, back)))
        borrower.finish()
        expect_marks(borrower.read(3), 0, "a zeroed block")
        borrower.expect_holds(4, mark=3)
        borrower.expect_holds(5, mark=5)


@CHECKS.add()
def a_block_streams_from_an_own_home_beside_a_borrowed_one(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        borrower.fill(3, mark=1)
        lender.fill(4, mark=2)
        a, b = Reader(A, add=2), Reader(B)
        borrower.step(borrower.streaming(1, {A: borrower.place(3), B: lender.place(4)}, [A]), a, b)
        borrower.order(Order(after=ended(1)))
        a.expect_saw(1)
        b.expect_saw(2)
        borrower.expect_holds(3, mark=3)


@CHECKS.add()
def a_borrower_finds_and_erases_the_pattern_in_the_stamped_slab_and_no_other(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        lender.order(Order(zero=(2, 3), stamp=(3,)))
        expect_equal(borrower.order(Order(check=(PeerSlab(lender.number, 2),))), (lender.number,))
        expect(lender.blocks.any(), "the pattern is gone before its slab was checked")
        expect_equal(borrower.order(Order(check=(PeerSlab(lender.number, 3),))), ())
        expect(not lender.blocks.any(), "the pattern was not erased")


@CHECKS.add()
def zeroing_follows_the_step_in_flight_and_spares_other_slabs(kit: Kit) -> None:
    with sides(kit, 1) as (side,):
        side.step(Plan(1), lambda _, blocks: blocks[:OWN].fill_(1))
        side.order(Order(after=ended(1), zero=(3, 0, 1)))
        expected = [1, 1, 0, 0, 0, 0, 1, 1, 0, 0, *[1] * 10]
        for _ in range(2):
            expect_equal(side.blocks[:, :OWN].amax(dim=2).tolist(), [expected] * LAYERS)
            side.finish()


@CHECKS.add()
def the_tether_is_held_for_as_long_as_the_memory_is_mapped(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        borrower.step(borrower.streaming(1, {A: lender.place(4)}))
        expect(borrower.is_tethered(), "the tether closed while the memory was mapped")
        borrower.detach(lender, after=ended(1))
        expect(not borrower.is_tethered(), "the tether outlived the mapping")


@CHECKS.add()
def closing_finishes_queued_copies_before_it_unmaps(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        lender.fill(4, mark=1)
        borrower.step(borrower.streaming(1, {A: lender.place(4)}, [A]), Reader(A, add=1))
        borrower.close()
        expect(not borrower.is_tethered(), "the tether outlived the mapping")
        lender.expect_holds(4, mark=2)


@CHECKS.add()
def a_step_that_skips_a_layers_wait_fails_rather_than_return_wrong_tokens(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        plan, streamer = borrower.streaming(1, {A: lender.place(4)}), borrower.streamer
        with expect_error(RuntimeError, "8 layers"), streamer.step(plan):
            pass
        with expect_error(RuntimeError, "was due"), streamer.step(plan._replace(step=2)):
            streamer.before_layer(1)


@CHECKS.add()
def stalls_are_sampled(kit: Kit) -> None:
    with pair(kit) as (borrower, lender):
        borrower.step(borrower.streaming(1, {A: lender.place(4)}))
        expect(borrower.stall_sample() > 0, "the waits for copies took no time")
