"""What a member's lending half and borrowing half both know."""

from dataclasses import dataclass, field

from ema_node.slices.messages import Offer, Outbox
from ema_node.slices.pool import BlockPool
from ema_node.slices.sizing import LatencyWindow
from ema_node.slices.spec import Role, SliceSpec


@dataclass
class Peer:
    role: Role
    switched: bool  # the link shares one budget per GPU with other links, as behind an NVSwitch
    offer: Offer = field(default_factory=Offer)  # the latest from it
    offered: Offer | None = None  # the latest to it


@dataclass
class Context:
    spec: SliceSpec
    pool: BlockPool
    outbox: Outbox = field(default_factory=Outbox)
    window: LatencyWindow = field(default_factory=LatencyWindow)
    now: float = 0.0
    step: int = 0  # the latest one planned
    num_finished_steps: int = 0
    wanted_blocks: int = 0  # in use, plus what running and waiting requests will soon need
