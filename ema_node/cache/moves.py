"""Orders the copies that take blocks to their new places."""

from collections.abc import Callable

import numpy as np

from ema_node.spec.places import Ints, join_pages
from ema_node.spec.plan import Move


def ordered_moves(
    sources: Ints, targets: Ints, page_bytes: int, scratch: Callable[[], Ints]
) -> list[Move]:
    """The copies of one move run in no order, so a copy waits until its target has been read.

    Blocks that trade places would wait for each other. Some of them then go by way of `scratch`:
    places that hold nothing once all the blocks have arrived.
    """
    moves = []
    while len(sources):
        unread = np.sort(sources)
        is_ready = unread.take(unread.searchsorted(targets), mode="clip") != targets
        if is_ready.any():
            copies = join_pages(sources[is_ready], targets[is_ready], page_bytes)
            sources, targets = sources[~is_ready], targets[~is_ready]
        else:
            places = scratch()[: len(sources)]
            copies = join_pages(sources[: len(places)], places, page_bytes)
            sources = np.concatenate([places, sources[len(places) :]])
        moves.append(Move(copies=copies))
    return moves
