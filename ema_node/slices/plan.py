"""What the ledger side tells the memory side about one step."""

from typing import NamedTuple

from ema_node.slices.layouts import Runs


def began(step: int) -> int:
    """The point in the order of steps where `step` has made its moves but computed nothing."""
    return 2 * step


def ended(step: int) -> int:
    """The point where all of `step` has run, write-back included."""
    return 2 * step + 1


class Plan(NamedTuple):
    step: int
    moves: Runs | None = None  # home to home, all layers, before anything else
    fetches: Runs | None = None  # home to window, before a layer writes its KV
    write_backs: Runs | None = None  # window to home, after a layer's attention
    group_size: int = 1
    ahead: bool = True

    @property
    def streams(self) -> bool:
        """Whether the step touches an elastic block, and so needs a hook in every layer."""
        return self.fetches is not None or self.write_backs is not None

    def repeats(self, earlier: "Plan") -> bool:
        """Whether it was given the very copies of `earlier`, which need no preparing again."""
        same_copies = self.fetches is earlier.fetches and self.write_backs is earlier.write_backs
        return same_copies and self.group_size == earlier.group_size
