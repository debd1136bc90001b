"""Reads the Python API's arguments, so that a bad one is refused before anything has changed.

A number may be of any type that stands for exactly one: Python's, NumPy's or a torch scalar.
"""

import math
import operator
import reprlib
from collections.abc import Iterable
from typing import Any

Chunk = tuple[str, int, int]  # a step's sequence, and the start and stop of its new positions

_MOST_ESTIMATE = 1 << 48  # more than any cache holds, and little enough to be sent to a peer


class UnknownSequence(KeyError):
    """As for a dictionary, its one argument is the key."""

    def __str__(self) -> str:
        return (
            f"unknown sequence {self.args[0]!r}: it was never reserved, or it has been freed, "
            "perhaps by `rebalance`"
        )


def whole(name: str, value: Any) -> int:
    if type(value) is int:
        return value
    number = _number(name, value)
    if number != int(number):
        raise ValueError(f"{name} must be a whole number, not {number}")
    return int(number)


def positive(name: str, value: Any) -> int:
    number = whole(name, value)
    if number < 1:
        raise ValueError(f"{name} must be positive, not {number}")
    return number


def estimate(name: str, value: Any) -> int:
    """A count that need not be exact, rounded up."""
    number = value if type(value) is int else _number(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, and is {number}")
    return min(math.ceil(number), _MOST_ESTIMATE)


def shape(name: str, value: Any) -> tuple[int, ...]:
    if isinstance(value, str | bytes | set | frozenset) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a sequence of sizes, not {reprlib.repr(value)}")
    return tuple(positive(f"each size in {name}", size) for size in value)


def flag(name: str, value: Any) -> bool:
    """Text is refused, since even "false" would count as true."""
    if isinstance(value, str | bytes) and value:
        raise TypeError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def check_sequence(sequence: object) -> None:
    try:
        hash(sequence)
    except TypeError:
        found = reprlib.repr(sequence)
        raise TypeError(f"a sequence's name must be hashable, and {found} is not") from None


def chunks(tokens: Any) -> list[Chunk]:
    if not hasattr(tokens, "items"):
        found = reprlib.repr(tokens)
        raise TypeError(f"a step takes a mapping from sequences to ranges, not {found}")
    return [
        (sequence, new.start, new.stop)
        if type(new) is range and new.step == 1
        else (sequence, *_ends(sequence, new))
        for sequence, new in tokens.items()
    ]


def _ends(sequence: str, new: Any) -> tuple[int, int]:
    """A slice serves as well as a range."""
    name = f"the positions of {sequence!r}"
    if not (hasattr(new, "start") and hasattr(new, "stop")):
        raise TypeError(f"{name} must be a range, not {reprlib.repr(new)}")
    if getattr(new, "step", None) not in (None, 1):
        raise ValueError(f"{name} must be consecutive, not {new}")
    return whole(f"the start of {name}", new.start), whole(f"the stop of {name}", new.stop)


def _number(name: str, value: Any) -> float:
    try:
        return operator.index(value)
    except TypeError:
        pass
    try:
        # `float` would also parse text, and NumPy would drop an imaginary part.
        if isinstance(value, str | bytes | complex) or not hasattr(value, "__float__"):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):  # torch raises the last two
        raise TypeError(f"{name} must be a number, not {reprlib.repr(value)}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number
