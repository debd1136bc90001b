"""What streaming costs the host for each layer. These are figures to report, with no target."""

import statistics
import time

import numpy as np

from ema_lab.conformance.kit import Kit
from ema_lab.conformance.sides import LAYERS, on_host, pair
from ema_lab.conformance.suite import Suite, expect_equal
from ema_node.spec.places import Runs

CHECKS = Suite()
_NUM_BLOCKS, _NUM_WRITTEN, _NUM_STEPS = 12, 4, 21


@CHECKS.add(home=["peer", "pinned"], copies_per_block=[1, 32])
def time_the_layers_of_a_step(kit: Kit, home: str, copies_per_block: int) -> str:
    """The steps compute nothing, so one is over when its copies are."""
    with pair(kit) as (borrower, lender):
        expect_equal(borrower.pin(_NUM_BLOCKS if home == "pinned" else 0).problem, None)
        blocks = borrower.streamed[:_NUM_BLOCKS]
        homes = {
            block: on_host(n) if home == "pinned" else lender.place(_NUM_BLOCKS + 1 - n)
            for n, block in enumerate(blocks)
        }
        plan = borrower.streaming(0, homes, blocks[:_NUM_WRITTEN], neighbours=False)
        part_bytes = borrower.page_bytes // copies_per_block
        parts = np.arange(copies_per_block)[::-1] * part_bytes  # so that no driver joins them
        sources = np.add.outer(list(homes.values()), parts).ravel()
        targets = np.add.outer([borrower.in_window(block) for block in homes], parts).ravel()
        plan = plan._replace(fetches=Runs(sources, targets, np.full(len(sources), part_bytes)))
        queued_s, done_s = [], []
        for step in range(1, _NUM_STEPS + 1):
            started = time.perf_counter()
            with borrower.streamer.step(plan._replace(step=step)):
                for layer in range(LAYERS):
                    borrower.streamer.before_layer(layer)
            queued_s.append(time.perf_counter() - started)
            borrower.finish()
            done_s.append(time.perf_counter() - started)
    step_bytes = LAYERS * (_NUM_BLOCKS + _NUM_WRITTEN) * borrower.page_bytes
    return (
        f"{home} memory, {len(sources) + _NUM_WRITTEN} copies a layer: "
        f"the host takes {1e6 * statistics.median(queued_s) / LAYERS:.0f} us a layer, "
        f"and the copies run at {step_bytes / statistics.median(done_s) / 1e9:.1f} GB/s"
    )
