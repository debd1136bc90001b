"""Has every rank map a peer's memory, or none: a plan could not use what only some have mapped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ema_node.ipc.channel import Channel
from ema_node.ipc.protocol import Attach, Attached, AttachFailed, Detached
from ema_node.spec.links import Link
from ema_node.spec.orders import Detach
from ema_node.spec.ranks import Pairing, worst

Answer = Attached | AttachFailed | Detached


@dataclass
class _Mapping:
    awaited: set[int]  # ranks whose answer is still to come
    links: dict[int, Link] = field(default_factory=dict)  # by each rank that has it mapped
    failure: AttachFailed | None = None


class Mappings:
    """`channels` lead to each rank's mapper."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = dict(enumerate(channels))  # less those that are lost
        self._num_ranks = len(channels)
        self._by_peer: dict[int, _Mapping] = {}
        self.on_answer: Callable[[Answer], None] = lambda answer: None

    def attach(self, attach: Attach, pairing: Pairing, fds: Sequence[int]) -> None:
        tether, *parcels = fds
        self._by_peer[attach.peer] = _Mapping(awaited=set(range(self._num_ranks)))
        for rank in range(self._num_ranks):
            message, channel = replace(attach, share=pairing.share(rank)), self._channels.get(rank)
            enclosed = [tether, *(parcels[position] for position in pairing.positions(rank))]
            if not (channel and channel.send_descriptors(message, enclosed)):
                self.hear(rank, _not_passed_on(attach.peer))

    def detach(self, detach: Detach) -> None:
        mapping = self._by_peer[detach.peer]
        mapping.awaited = mapping.links.keys() & self._channels.keys()
        mapping.links.clear()
        for rank in mapping.awaited:
            self._channels[rank].send(detach)
        self._answer_if_complete(detach.peer)

    def hear(self, rank: int, answer: Answer) -> None:
        mapping = self._by_peer[answer.peer]
        mapping.awaited.remove(rank)
        if isinstance(answer, Attached):
            mapping.links[rank] = answer.link
        elif isinstance(answer, AttachFailed) and (not mapping.failure or mapping.failure.may_pass):
            mapping.failure = answer
        self._answer_if_complete(answer.peer)

    def lose(self, rank: int) -> None:
        """It will answer no more. Whatever it still has mapped, it holds the tether of too."""
        del self._channels[rank]
        for peer, mapping in list(self._by_peer.items()):
            if rank in mapping.awaited:
                self.hear(rank, _not_passed_on(peer))

    def _answer_if_complete(self, peer: int) -> None:
        mapping = self._by_peer[peer]
        if mapping.awaited:
            return
        if not mapping.links:
            del self._by_peer[peer]
            self.on_answer(mapping.failure or Detached(peer))
        elif mapping.failure:
            self.detach(Detach(peer, after=0))
        else:
            self.on_answer(Attached(peer, worst(mapping.links.values())))


def _not_passed_on(peer: int) -> AttachFailed:
    return AttachFailed(peer, "its memory could not be passed on", may_pass=True)
