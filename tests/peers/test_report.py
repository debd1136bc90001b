import pytest

from ema_node.peers.report import Meter
from ema_node.slices.plan import Plan
from tests.slices.test_lending import overloaded


def test_stalls_are_taken_from_a_steps_time_only_in_the_spell_that_they_were_sampled_in():
    _, borrower, _ = overloaded()
    meter, member = Meter(), borrower.member
    streaming = member.plan(reads=borrower.running[-1].elastic_blocks)
    meter.record_stall_sample(0.01)
    assert meter.record_step(member, streaming, 0.04) == pytest.approx(0.03)
    assert meter.record_step(member, Plan(2), 0.04) == 0.04
    assert meter.record_step(member, streaming, 0.04) == 0.04
