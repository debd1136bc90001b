"""What each level of the window would gain, given what there is to borrow.

A window costs own blocks, which need borrowed homes too. With h homes that it can stream, an
engine gains h less the window's blocks. So a small loan is best served by a small window.
"""

from typing import NamedTuple

from ema_node.spec.geometry import Geometry


class Level(NamedTuple):
    level: int
    cost: int  # in own blocks
    most_streamed: int  # by its addresses, and by `maxExpansion`

    def gain(self, num_homes: int) -> int:
        return min(num_homes, self.most_streamed) - self.cost


def levels_of(geometry: Geometry, most_gain: int) -> list[Level]:
    costs = map(geometry.window_blocks, range(len(geometry.windows)))
    return [
        Level(index, cost, min(len(geometry.windows[index]), most_gain + cost))
        for index, cost in enumerate(costs)
    ]


def best_level(levels: list[Level], excess_blocks: int, num_homes: int) -> Level:
    """The smallest window that holds the excess or, failing that, as much of it as any does."""
    return max(levels, key=lambda level: min(excess_blocks, level.gain(num_homes)))


def homes_needed(levels: list[Level], excess_blocks: int, num_homes: int) -> int:
    """How many of `num_homes` are of use in holding the excess."""
    level = best_level(levels, excess_blocks, num_homes)
    return max(0, level.cost + min(excess_blocks, level.gain(num_homes)))
