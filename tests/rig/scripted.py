"""The openings that tests with a script of their own share."""

from tests.rig.engine import tokens
from tests.rig.node import SPEC, Node


def pair(is_stock=False, spec=SPEC, **flags):
    """A borrower with these flags, and a plain engine of the same size that one prompt can fill."""
    node, num_blocks = Node(spec, is_stock), flags.setdefault("num_blocks", 64)
    borrower = node.start(**flags)
    lender = node.start(num_blocks=num_blocks, max_model_len=4 * num_blocks - 8, step_tokens=512)
    node.run(6)
    return node, borrower, lender


def fill(lender, num_steps=2):
    length = lender.setup.max_model_len - num_steps - 1
    return lender.submit(tokens(-1, length), tokens(-2, num_steps))


def overload(node, borrower, count=8, priority=0):
    size = borrower.setup.num_blocks * 4 // count
    requests = [
        borrower.submit(tokens(seed, size + size // 2), tokens(seed, 100), priority)
        for seed in range(count)
    ]
    node.run(20)
    return requests
