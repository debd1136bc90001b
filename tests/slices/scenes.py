"""Set-ups that several tests of the rules start from."""

from ema_node.spec.links import Link
from ema_node.spec.memory_slice import SliceSpec
from tests.slices.engine import STEP_S
from tests.slices.world import World

SPEC = SliceSpec(slab_blocks=4, layer_group_size=1)
LAYERS = 32
SLAB_BYTES = 4 * LAYERS * 2


def link_for(num_slabs):
    """A link that hides this many slabs: all but one of the layers are overlapped."""
    return Link((num_slabs + 0.5) * SLAB_BYTES / (STEP_S * (LAYERS - 1) / LAYERS))


def overloaded(spec=SPEC, sizes=(4,) * 16, num_lenders=1, readdresses=True, num_ranks=1, **link):
    world = World(spec, num_ranks)
    borrower = world.join(readdresses=readdresses)
    lenders = [world.join(**link) for _ in range(num_lenders)]
    borrower.submit(*sizes)
    world.run(4)
    return world, borrower, *lenders
