"""What the scheduler side tells the memory sides about one step."""

from typing import NamedTuple

from ema_node.spec.places import Ints, Runs


def began(step: int) -> int:
    """The point where `step` has made its first moves but computed nothing."""
    return 2 * step


def ended(step: int) -> int:
    """The point where all of `step` has run, write-back included."""
    return 2 * step + 1


class Move(NamedTuple):
    """Blocks change homes, in all layers. The zeroing comes before the copies."""

    zeroed: tuple[range, ...] = ()  # own blocks that have served as the window
    copies: Runs | None = None
    zeroed_chunks: tuple[int, ...] = ()  # of host memory, that are to be streamed from


class Readdressing(NamedTuple):
    """In every block table, each of the `old` addresses becomes the `new` one beside it."""

    old: Ints
    new: Ints


class Plan(NamedTuple):
    """All that an engine must apply for one step: the moves, the later moves and the new
    addresses, in that order, and then the copies around each layer."""

    step: int
    moves: tuple[Move, ...] = ()  # one after another. A lender may be waiting for these
    fetches: Runs | None = None  # home to window, before a layer writes its KV
    write_backs: Runs | None = None  # window to home, after a layer's attention
    level: int = 0  # of the window
    group_size: int = 1
    ahead: bool = True
    copies_of_step: int = 0  # the step for which these copies were worked out, if it is known
    new_since: int = 0  # the same for the copies before these
    new_fetches: Runs | None = None  # what those did not fetch
    later_moves: tuple[Move, ...] = ()  # after the point at which the step has begun
    readdressing: Readdressing | None = None

    @property
    def has_moves(self) -> bool:
        return bool(self.moves or self.later_moves)

    @property
    def streams(self) -> bool:
        """Whether the step touches a streamed block, and so needs a hook in every layer."""
        return self.fetches is not None or self.write_backs is not None

    def repeats(self, earlier: "Plan") -> bool:
        """Whether it was given the very copies of `earlier`, which need no preparing again."""
        same_copies = self.fetches is earlier.fetches and self.write_backs is earlier.write_backs
        # A plan that has come from another process has arrays of its own.
        same_copies |= 0 < self.copies_of_step == earlier.copies_of_step
        return same_copies and self.group_size == earlier.group_size

    def fetches_early(self, num_layers: int, window_slots: int) -> bool:
        """Whether the step fetches the first layer group again while its last one computes, since
        the next step will read much the same blocks. The two groups must not share a slot."""
        last = range((num_layers - 1) // self.group_size * self.group_size, num_layers)
        has_room = all(layer % window_slots >= self.group_size for layer in last)
        return self.ahead and self.copies_of_step > 0 and has_room

    def first_fetches(self, early: "Plan | None") -> Runs | None:
        """What the first layer group still needs, if `early` fetched it and nothing moved since."""
        if early is None or early.group_size != self.group_size:
            return self.fetches
        if early.copies_of_step == self.copies_of_step:
            return None
        return self.new_fetches if early.copies_of_step == self.new_since else self.fetches
