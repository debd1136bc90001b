"""All that a lender knows of the memory that it lends. An engine's pool is one such owner."""

from typing import Protocol

from ema_node.spec.geometry import Geometry


class Slabs(Protocol):
    @property
    def geometry(self) -> Geometry: ...

    @property
    def surplus(self) -> int:
        """How many more the owner can do without. If it is negative, it wants so many back."""

    @property
    def num_free(self) -> int:
        """How many could be withdrawn now."""

    @property
    def is_short(self) -> bool:
        """Whether the owner's work is waiting for memory."""

    @property
    def last_use(self) -> int:
        """The point in the owner's steps after which it no longer touches a free slab."""

    def withdraw(self, count: int) -> tuple[int, ...]:
        """Take free slabs out of the owner's use."""

    def restore(self, slabs: tuple[int, ...], zeroed: bool) -> None:
        """If they are not `zeroed`, the owner must do that before it uses them."""
