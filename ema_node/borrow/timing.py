"""How long an engine's steps compute. Only recent steps count, so earlier loads decide nothing."""

import math
from collections import deque

_RECENT_STEPS = 16


class StepTimes:
    def __init__(self) -> None:
        self._recent_s: deque[float] = deque(maxlen=_RECENT_STEPS)
        self.lone_token_s: float | None = None  # a step of one token, if timed at the start
        self.num_steps = 0

    def record(self, compute_s: float, has_prompts: bool = False) -> None:
        """Prompts cannot raise L. Their long steps end, and their blocks must then be streamed
        in the short ones that follow."""
        self.num_steps += 1
        if not (has_prompts and 0 < self.short_s < compute_s):
            self._recent_s.append(compute_s)

    @property
    def short_s(self) -> float:
        """L, the time in which copies must hide, or 0 if nothing is known.

        It is the lower quartile and not the minimum, because async scheduling can mistime a step,
        and a bound that dips below what is in use preempts requests.
        """
        if not (ordered := sorted(self._recent_s)):
            return self.lone_token_s or 0.0
        return ordered[min(len(ordered) - 1, max(1, len(ordered) // 4))]

    @property
    def fixed_s(self) -> float:
        """What a step costs whatever its batch. Without a timed lone token, L has to serve."""
        return self.lone_token_s or self.short_s or math.inf
