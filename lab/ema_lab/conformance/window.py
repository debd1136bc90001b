"""The window is made of the cache's own memory."""

import torch

from ema_lab.conformance.kit import Kit
from ema_lab.conformance.sides import LAYERS, new_memory, plan
from ema_lab.conformance.suite import Suite, expect

CHECKS = Suite()


@CHECKS.add(aligned=[True, False])
def each_level_keeps_the_blocks_below_it_and_holds_as_many_layers_as_it_has_slots(
    kit: Kit, aligned: bool
) -> None:
    backend = kit.open(0)
    unit = backend.granularity
    geometry = plan(unit, unit, 5) if aligned else plan(unit, unit * 3 // 8, 26)
    expect(len(geometry.windows) > 2, "the window has only one level")
    memory, slots = new_memory(backend, geometry), geometry.window_slots
    own = memory.blocks(0)[..., ::64]
    marks = torch.arange(1, LAYERS + 1, dtype=torch.int8, device=own.device)[:, None, None]
    for level, numbers in list(enumerate(geometry.windows))[1:]:
        view, start = memory.blocks(level)[..., ::64], numbers.start
        own.copy_(-marks)
        for first in range(LAYERS - slots + 1):
            together = slice(first, first + slots)
            view[together, start:] = marks[together]
            expect((view[together, start:] == marks[together]).all(), "two slots overlap")
        expect((view[:, :start] == -marks).all(), "a view differs from the cache below its window")
        expect((own[:, :start] == -marks).all(), "the window overwrote blocks below it")
        expect((own[:, start:] > 0).any(), "the window is not made of own blocks")
