"""Who a member is, and the name by which people know it."""

import re
from collections.abc import Container
from dataclasses import dataclass
from itertools import count

MAX_POD_CHARS = 253


@dataclass(frozen=True)
class Key:
    """Outside Kubernetes there is no namespace, and `pod` is the name that the server was given."""

    namespace: str = ""
    pod: str = ""
    rank: int | None = None  # among the engines of a data-parallel server

    @property
    def name(self) -> str:
        """Such as `chat` or `chat/0`. Members with equal keys are told apart by `free_name`."""
        return self.pod if self.rank is None else f"{self.pod}/{self.rank}"


def free_name(key: Key, wanted: str, taken: Container[str]) -> str:
    """The key's name, with a suffix such as `#2` if it is taken.

    A member keeps a suffix that it asks for, so that names survive a restart of the broker.
    """
    if wanted not in taken and re.fullmatch(rf"{re.escape(key.name)}#[0-9]{{1,4}}", wanted):
        return wanted
    names = (key.name if number == 1 else f"{key.name}#{number}" for number in count(1))
    return next(name for name in names if name not in taken)


def key_in(name: str, namespace: str) -> Key:
    """The key of a member that is known only by name. A pod's name has no `/` or `#`."""
    pod, _, rank = name.partition("#")[0].partition("/")
    return Key(namespace, pod, int(rank) if rank.isdecimal() else None)
