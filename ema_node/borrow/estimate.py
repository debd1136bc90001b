"""What borrowing gives and costs, from an engine's own timed steps.

Stock would run a share of a streaming step's requests, and so take more steps for the same tokens.
Prompts cost both the same. So every streaming step, with a prompt in it or not, saves what stock's
decode steps would take for its requests, less what a decode step takes now. Stock would
also compute again what a paused request has kept.
"""

import math
from collections import deque
from typing import NamedTuple

from ema_node.borrow.stock import (
    LEAST_STEPS,
    RECENT_STEPS,
    Decode,
    Range,
    Stock,
    lower_quartile,
    mean_of,
    without_outliers,
)

_SHOWN_STEPS = 128  # enough to hold a few prompts


class Batch(NamedTuple):
    """What an engine says of a step that it has scheduled."""

    num_requests: int
    extra_tokens: int = 0  # of prompts, beyond one for each request. Drafts do not count

    @property
    def is_decoding(self) -> bool:
        return self.extra_tokens <= self.num_requests


class Comparison(NamedTuple):
    """A streaming decode step, or the mean of the recent ones, beside stock's."""

    step: Decode
    share: float  # of its requests, those that stock would run
    stock_s: Range

    @property
    def saved_s(self) -> Range:
        """By each streaming step."""
        return Range(*(stock_s / self.share - self.step.seconds for stock_s in self.stock_s))

    @property
    def step_ratio(self) -> float:
        return self.step.seconds / self.stock_s.likely


class _Shown(NamedTuple):
    seconds: float
    saved_s: float = 0.0
    step_ratio: float = 1.0


class Estimate:
    def __init__(self, own_blocks: int) -> None:
        self.stock = Stock(own_blocks)
        self.saved_s = 0.0  # ever
        self._streamed: deque[Decode] = deque(maxlen=RECENT_STEPS)
        self.comparison: Comparison | None = None
        self._latest: Comparison | None = None  # of one step, so that totals follow a ramp
        self._shown: deque[_Shown] = deque(maxlen=_SHOWN_STEPS)
        self._is_unknown = False
        self._decode_s = self._spared_s = 0.0
        self._prompt_token_s: deque[float] = deque(maxlen=RECENT_STEPS)

    def record_batch(self, batch: Batch, seconds: float) -> None:
        """Any step, for what a prompt's token costs."""
        if batch.is_decoding:
            self._decode_s = seconds
        elif 0 < self._decode_s < seconds:
            self._prompt_token_s.append((seconds - self._decode_s) / batch.extra_tokens)

    def record_spared(self, num_tokens: float) -> None:
        """A request resumes with KV that stock would have lost."""
        if self._prompt_token_s:
            self._spared_s += num_tokens * lower_quartile(self._prompt_token_s)

    def record_local(self, seconds: float) -> None:
        """A step that streamed nothing."""
        self._shown.append(_Shown(seconds))
        self._is_unknown, self._spared_s = False, 0.0

    def record_streamed(self, seconds: float, decode: Decode | None) -> Comparison | None:
        """Return how streaming compares now, once there are steps enough to tell."""
        if decode and self.stock.fixed_s < math.inf:
            self._streamed.append(decode)
            usual = without_outliers(self._streamed)
            if len(self._streamed) >= LEAST_STEPS:
                self.comparison = self._compare(mean_of(usual))
            if usual[-1] is decode:
                self._latest = self._compare(decode)
        self._is_unknown = self.comparison is None
        if self.comparison and (latest := self._latest):
            saved_s, self._spared_s = latest.saved_s.likely + self._spared_s, 0.0
            self.saved_s += saved_s
            seconds = latest.step.seconds if decode else seconds
            self._shown.append(_Shown(seconds, saved_s, latest.step_ratio))
        return self.comparison

    def forget_streaming(self) -> None:
        """The next loan is judged by its own steps."""
        self._streamed.clear()
        self.comparison = None

    def rest(self) -> None:
        """The engine is idle, so it gains and loses nothing."""
        self._shown.clear()
        self._latest = None
        self.stock.start_again()
        self._is_unknown = False

    @property
    def gain(self) -> float | None:
        """The recent throughput, over what the engine's own cache alone would have given."""
        if self._is_unknown:
            return None
        seconds = sum(step.seconds for step in self._shown)
        return max(0.0, 1 + sum(step.saved_s for step in self._shown) / seconds) if seconds else 1.0

    @property
    def step_ratio(self) -> float | None:
        """The recent decode steps' time, over stock's."""
        if self._is_unknown:
            return None
        return (
            sum(step.step_ratio for step in self._shown) / len(self._shown) if self._shown else 1.0
        )

    def _compare(self, step: Decode) -> Comparison:
        return Comparison(step, self.stock.share(step), self.stock.step_s(step))
