"""What stock's decode step would take, judged by an engine's own steps that stream nothing.

An engine fills its own cache before it borrows, and is then exactly stock. The steps that it takes
there are the reference for all that follow.
"""

import math
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

from ema_node.borrow.split import Split

RECENT_STEPS = 16
LEAST_STEPS = 4  # fewer are no evidence
NEARLY = 0.8  # full
_OUTLIER = 2  # times the lower quartile


class Decode(NamedTuple):
    """A step that is spent mostly on decoding, or the mean of several."""

    num_tokens: float  # one for each request, and any short prompts
    num_blocks: float
    seconds: float


class Range(NamedTuple):
    least: float
    likely: float


def lower_quartile(times_s: Collection[float]) -> float:
    """A compilation or a stopped worker only ever adds time, so the short times are the guide."""
    return sorted(times_s)[len(times_s) // 4]


def without_outliers(steps: Collection[Decode]) -> list[Decode]:
    most_s = _OUTLIER * lower_quartile([step.seconds for step in steps])
    return [step for step in steps if step.seconds <= most_s]


def mean_of(steps: Collection[Decode]) -> Decode:
    return Decode(*(sum(column) / len(steps) for column in zip(*steps, strict=True)))


class Stock:
    """A step takes a fixed time, and more for its tokens and its blocks. How that rest divides
    between the two is only estimated, so a step of another mix lies within bounds."""

    def __init__(self, own_blocks: int) -> None:
        self.own_blocks = own_blocks
        self.fixed_s = math.inf  # the shortest that steps have been
        self.split = Split()
        self._latest_s: deque[float] = deque(maxlen=LEAST_STEPS)
        self._fullest: deque[tuple[float, Decode]] = deque(maxlen=RECENT_STEPS)
        self._most_fill = 0.0
        self._reference: Decode | None = None
        self._is_stale = self._is_full = False

    def record(self, step: Decode, is_cramped: bool) -> None:
        """A cache `is_cramped` if requests wait for room. It is then as full as stock's gets."""
        self._latest_s.append(step.seconds)
        if len(self._latest_s) == LEAST_STEPS:
            self.fixed_s = min(self.fixed_s, max(self._latest_s))
        fill = 1.0 if is_cramped else step.num_blocks / self.own_blocks
        self._most_fill = max(self._most_fill, fill)
        if fill >= NEARLY * self._most_fill:
            self._fullest.append((fill, step))
            self._is_stale = True

    def start_again(self) -> None:
        """The load has changed, so the next steps with a full cache replace the reference."""
        self._fullest.clear()

    @property
    def reference(self) -> Decode | None:
        """The latest steps with a full cache, or with as full a one as there has been."""
        if self._is_stale:
            self._is_stale, least = False, NEARLY * self._most_fill
            if len(steps := [step for fill, step in self._fullest if fill >= least]) >= LEAST_STEPS:
                self._reference = mean_of(without_outliers(steps))
                self._is_full = self._most_fill >= NEARLY
        return self._reference

    @property
    def full(self) -> Decode | None:
        """The reference, if it is near enough to a full cache to say what one costs."""
        reference = self.reference
        return reference if self._is_full else None

    def share(self, step: Decode) -> float:
        """Of this step's requests, those that stock would run. Requests are whole, so on average
        a full cache leaves room for half of one unused."""
        if step.num_blocks <= self.own_blocks:
            return 1.0
        fitting = step.num_tokens * self.own_blocks / step.num_blocks - 1 / 2
        return max(1.0, fitting) / step.num_tokens

    def step_s(self, step: Decode) -> Range:
        """Stock's step, with its share of this one's requests.

        The least supposes that the reference was so large that its arithmetic hid the fixed time.
        With no full cache to go by, the likely one supposes that streaming costs nothing.
        """
        share, least_s = self.share(step), self.fixed_s
        likely_s = self.fixed_s + max(0.0, step.seconds - self.fixed_s) * share
        if reference := self.reference:
            by_tokens, by_blocks = self._scales(step, share)
            least_s = max(least_s, reference.seconds * min(1.0, by_tokens, by_blocks))
            if self.full:
                scale = by_blocks + self.split.token_share * (by_tokens - by_blocks)
                likely_s = min(step.seconds, self._scaled(scale))
        return Range(min(least_s, likely_s), likely_s)

    def most_unstreamed_s(self, step: Decode) -> float:
        """The longest that this step could be expected to take if all its blocks were local."""
        if self.reference is None:
            return self.fixed_s
        return self._scaled(max(1.0, *self._scales(step, 1.0)) if self.full else 1.0)

    def _scales(self, step: Decode, share: float) -> tuple[float, float]:
        assert self._reference
        num_tokens, num_blocks, _ = self._reference
        return share * step.num_tokens / num_tokens, share * step.num_blocks / num_blocks

    def _scaled(self, scale: float) -> float:
        assert self._reference
        fixed_s = min(self.fixed_s, self._reference.seconds)
        return fixed_s + (self._reference.seconds - fixed_s) * scale
