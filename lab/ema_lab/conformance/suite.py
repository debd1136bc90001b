"""How checks are listed, and how they fail. None uses `assert`, which `python -O` removes."""

import inspect
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., str | None])


class Mismatch(Exception):
    """A check saw something other than what EMA relies on."""


class Unavailable(Exception):
    """This machine cannot make a check."""


@dataclass(frozen=True)
class Check:
    function: Callable[..., str | None]
    options: dict[str, object]

    def __str__(self) -> str:
        return "-".join([self.function.__name__, *(f"{k}={v}" for k, v in self.options.items())])

    def run(self, **available: object) -> str | None:
        """Pass the function whichever of these it names, and return any figures that it gives."""
        names = inspect.signature(self.function).parameters
        given = {name: value for name, value in available.items() if name in names}
        return self.function(**given, **self.options)


class Suite(list[Check]):
    def add(self, **choices: Sequence[object]) -> Callable[[Function], Function]:
        """A decorator that adds one check for each combination of the choices."""

        def add_function(function: Function) -> Function:
            for values in product(*choices.values()):
                self.append(Check(function, dict(zip(choices, values, strict=True))))
            return function

        return add_function


def expect(condition: object, otherwise: str) -> None:
    if not condition:
        raise Mismatch(otherwise)


def expect_equal(found: object, expected: object) -> None:
    expect(found == expected, f"expected {expected!r}, and found {found!r}")


@contextmanager
def expect_error(kind: type[Exception], text: str) -> Iterator[None]:
    try:
        yield
    except kind as error:
        expect(text in str(error), f"expected an error with {text!r}, and found {error!r}")
    else:
        raise Mismatch(f"expected an error with {text!r}, and found none")


def wait_for(what: str, condition: Callable[[], Value | None], timeout_s: float = 60) -> Value:
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        expect(time.monotonic() < deadline, f"waited {timeout_s:g} s in vain for {what}")
        time.sleep(0.01)
    return result
