"""Several streams copy through a window whose layers do not start on a mapping unit."""

from itertools import cycle, permutations

from ema_lab.conformance.kit import Kit
from ema_lab.conformance.sides import Reader, on_host, pair
from ema_lab.conformance.suite import Suite, expect_equal
from ema_node.spec.plan import Plan

CHECKS = Suite()
_HOMES = ("own", "peer", "host")
_NUM_WRITTEN, _NUM_STEPS = 5, 2


@CHECKS.add(homes=["+".join(each) for each in (*permutations(_HOMES, 2), _HOMES, _HOMES[::-1])])
def a_fetch_spares_what_another_stream_has_yet_to_write_back(kit: Kit, homes: str) -> None:
    """Blocks of the first kind of home are written, and lie among blocks of the other kinds.

    A real GPU is likeliest to show a fault when the slow link to the host has the writes.
    """
    with pair(kit) as (borrower, lender):
        expect_equal(borrower.pin(_NUM_WRITTEN).problem, None)
        places = {
            "own": [borrower.place(2 + n) for n in range(_NUM_WRITTEN)],
            "peer": [lender.place(2 + n) for n in range(_NUM_WRITTEN)],
            "host": [on_host(n) for n in range(_NUM_WRITTEN)],
        }
        writer, *readers = (places[name] for name in homes.split("+"))
        borrower.fill(0, mark=1)
        borrower.fill(1, mark=9)
        copies = [(borrower.place(0), home) for home in writer]
        copies += [(borrower.place(1), reader[0]) for reader in readers]
        borrower.step(Plan(1, moves=borrower.moving(*copies)))

        written = dict(zip(borrower.streamed[1::3], writer, strict=True))
        read = dict(zip(borrower.streamed, cycle(reader[0] for reader in readers)))
        plan = borrower.streaming(0, read | written, list(written), group_size=2)
        steps = [[Reader(block, add=1) for block in written] for _ in range(_NUM_STEPS)]
        for step, kernels in enumerate(steps, 2):
            borrower.step(plan._replace(step=step), *kernels)

        for step, home in enumerate(writer, 2 + _NUM_STEPS):
            borrower.step(Plan(step, moves=borrower.moving((home, borrower.place(0)))))
            borrower.finish()
            borrower.expect_holds(0, mark=1 + _NUM_STEPS)
        for mark, kernels in enumerate(steps, 1):
            for kernel in kernels:
                kernel.expect_saw(mark)
