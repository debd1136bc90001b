"""The checker judges by events and physical bytes, and not by the order of the calls."""

import numpy as np
import pytest

from tests.races.backend import TracedBackend
from tests.races.checker import GARBAGE, Checker

UNIT, CELL = 2 << 20, 1 << 19


class Node:
    """One piece of memory, mapped at two addresses, and two streams."""

    def __init__(self):
        self.checker = Checker(CELL)
        self.backend = backend = TracedBackend(self.checker, {}, UNIT, "a test")
        handle = backend.create(UNIT)
        self.here, self.there = backend.reserve(UNIT), backend.reserve(UNIT)
        for address in (self.here, self.there):
            backend.map(address, UNIT, handle)
        self.first, self.second = backend.copy_stream(True), backend.copy_stream(True)
        self.event = backend.event()

    def read(self, stream, address):
        self.checker.read(stream.queueing(), self.backend.cells(address, CELL), "a read")

    def write(self, stream, address):
        stream.fill(address, CELL, 1)


@pytest.fixture
def node():
    return Node()


@pytest.mark.parametrize("later", [Node.read, Node.write])
@pytest.mark.parametrize("earlier", [Node.read, Node.write])
@pytest.mark.parametrize("order", ["none", "event", "host", "event recorded too soon"])
def test_accesses_through_two_mappings_race_if_one_writes_and_nothing_orders_them(
    node, earlier, later, order
):
    node.first.record(node.event)
    earlier(node, node.first, node.here)
    if order in ("event", "host"):
        node.first.record(node.event)
    if order == "host":
        node.event.synchronize()
    elif order != "none":
        node.second.wait(node.event)
    later(node, node.second, node.there)
    races = Node.write in (earlier, later) and order not in ("event", "host")
    assert bool(node.checker.faults) == races


def test_neighbouring_bytes_do_not_race(node):
    node.write(node.first, node.here)
    node.write(node.second, node.there + CELL)
    assert node.checker.faults == []


def test_the_copies_of_one_batch_race_with_each_other(node):
    cells = node.here + CELL * np.array([[0, 1]])
    node.backend.copies(cells + CELL, cells, np.array([CELL] * 2), True).enqueue(
        node.first, range(1)
    )
    assert node.checker.faults


def test_memory_may_be_unmapped_only_once_its_work_is_known_to_be_over(node):
    node.write(node.first, node.here)
    node.backend.unmap(node.here, UNIT)
    node.first.synchronize()
    node.backend.unmap(node.there, UNIT)
    (fault,) = node.checker.faults
    assert "an unmapping" in fault


@pytest.mark.parametrize("is_ordered", [True, False])
def test_a_save_whose_source_is_written_meanwhile_leaves_garbage(node, is_ordered):
    source, target = node.backend.cells(node.here, CELL), node.checker.allocate(CELL)
    node.write(node.first, node.here)
    node.checker.save(node.first, target, source)
    if is_ordered:
        node.first.synchronize()
    node.write(node.second, node.here)
    assert node.checker.values[target] == (1 if is_ordered else GARBAGE)
