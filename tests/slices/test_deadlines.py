"""When a borrower is overdue, for which the broker would end it. The timeout is 10 s."""

import pytest

from ema_node.spec.messages import TICK_S
from tests.slices.scenes import SPEC, overloaded

TIMEOUT_S = SPEC.reclaim_timeout_s


def overdue_after(world, borrower, lender, most_s, is_stepping=False):
    """The seconds until then, or None. The borrower's rank carries out no order meanwhile."""
    rules, (rank,) = lender.member.lender, borrower.ranks
    for tick in range(1, round(most_s / TICK_S) + 1):
        if lender.waiting:
            lender.schedule()
        if is_stepping:
            borrower.schedule()
            while rank.steps:
                rank.execute()
        world.settle(frozen=[rank])
        world.tick()
        if rules.is_overdue(rules.accounts[borrower.number]):
            return tick * TICK_S
    return None


def is_recalling(lender, borrower):
    return bool(lender.member.lender.accounts[borrower.number].recalls)


def test_a_long_step_is_not_overdue_while_nobody_is_short():
    world, borrower, lender = overloaded()
    world.join()  # which halves the first borrower's slice
    assert overdue_after(world, borrower, lender, most_s=12) is None
    assert is_recalling(lender, borrower)


def test_the_time_for_which_nobody_was_short_does_not_count_once_the_lender_is():
    world, borrower, lender = overloaded()
    world.join()
    overdue_after(world, borrower, lender, most_s=12)
    lender.submit(34)
    assert overdue_after(world, borrower, lender, most_s=60) == TIMEOUT_S + TICK_S


def test_a_borrower_is_no_longer_overdue_once_nobody_waits():
    world, borrower, lender = overloaded()
    lender.submit(34)
    assert overdue_after(world, borrower, lender, most_s=60)
    lender.clear()
    world.run(2, frozen=[borrower])
    assert overdue_after(world, borrower, lender, most_s=60) is None
    assert is_recalling(lender, borrower)


def test_a_borrower_that_needs_three_steps_of_3_5_s_is_not_overdue():
    world, borrower, lender = overloaded()
    lender.submit(34)
    borrower.schedule()  # two steps are in flight as the recall arrives
    borrower.schedule()
    rules, (rank,) = lender.member.lender, borrower.ranks
    for _ in range(3):
        assert overdue_after(world, borrower, lender, most_s=3.5) is None
        assert is_recalling(lender, borrower)
        rank.execute()  # its moves
        rank.execute()
        borrower.schedule()
    world.run(2)
    assert (len(lender.running), rules.num_out) == (1, 0)
    assert rules.reclaim_s > TIMEOUT_S


@pytest.mark.parametrize("reason", ["short", "leaving"])
def test_a_borrower_that_makes_no_progress_is_overdue_after_one_timeout(reason):
    world, borrower, lender = overloaded()
    if reason == "short":
        lender.submit(34)
    else:
        lender.member.permit(None)
    seconds = overdue_after(world, borrower, lender, most_s=60)
    assert TIMEOUT_S < seconds <= TIMEOUT_S + 2 * TICK_S


def test_a_borrower_that_steps_and_never_answers_is_overdue_after_three_timeouts():
    world, borrower, lender = overloaded()
    lender.submit(34)
    seconds = overdue_after(world, borrower, lender, most_s=60, is_stepping=True)
    assert seconds == 3 * TIMEOUT_S + TICK_S
