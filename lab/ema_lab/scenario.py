"""The caches and loads of the demo and the benchmark, sized for the device that they run on."""

import random
from dataclasses import dataclass

from ema_lab.load import Request, random_prompt
from ema_lab.model import Model

BLOCK_TOKENS = 32
BURST_REQUESTS = 11  # nearly all that an engine and its neighbour hold between them
_CACHED_PROMPTS = 4
_PAUSE_S = 0.05  # the mean of a client's pause before each request
LENGTH_SPREAD = 0.5  # as with `vllm bench serve --random-range-ratio 0.5`
# A GPU's steps are so short that a CPU's requests would end there before a loan had formed.
_SCALES = {"cpu": 1, "cuda": 16}


def max_tokens_on(device: str) -> int:
    return max(512, 256 * _SCALES[device])


@dataclass(frozen=True)
class Scenario:
    """Caches and requests grow together, so the same number of requests fit on any device."""

    device: str
    model: Model

    @property
    def own_blocks(self) -> int:
        return 24 * _SCALES[self.device]

    @property
    def mean_tokens(self) -> int:
        """Of a prompt, and of an output."""
        return 64 * _SCALES[self.device]

    @property
    def requests_per_client(self) -> int:
        """A CPU without bfloat16 would need over an hour for a GPU's three."""
        return 1 if self.device == "cpu" else 3

    def clients_at(self, load: float) -> int:
        """At a load of 1, each client's mean request just fits an engine's own cache."""
        return round(load * self.own_blocks * BLOCK_TOKENS / (2 * self.mean_tokens))

    def mixed(self, count: int, seed: str) -> list[Request]:
        rng = random.Random(seed)
        least, most = (round(self.mean_tokens * (1 + sign * LENGTH_SPREAD)) for sign in (-1, 1))
        return [
            Request(
                self._prompt(rng, rng.randint(least, most)),
                rng.randint(least, most),
                pause_s=rng.expovariate(1 / _PAUSE_S),
            )
            for _ in range(count)
        ]

    def burst(self, count: int = BURST_REQUESTS) -> list[Request]:
        """Equal requests that come at once, so that they meet the same batches in every run."""
        rng, tokens = random.Random(0), self.mean_tokens
        return [Request(self._prompt(rng, tokens + 1), tokens - 1) for _ in range(count)]

    def growing_burst(self, num_blocks: int) -> list[Request]:
        """Equal requests that come at once, and grow until together they need this many blocks.

        Outputs are twice as long as prompts, so the work is mostly decoding, which is short of
        memory where prompts are short of compute. A smaller burst is the start of a larger one.
        """
        rng, tokens = random.Random(0), self.mean_tokens // 2
        count = num_blocks * BLOCK_TOKENS // (3 * tokens)
        return [Request(self._prompt(rng, tokens + 1), 2 * tokens - 1) for _ in range(count)]

    def cached_prompts(self) -> list[Request]:
        """Together they nearly fill a cache."""
        rng, blocks = random.Random(1), self.own_blocks // _CACHED_PROMPTS - 1
        tokens = blocks * BLOCK_TOKENS + 1
        return [Request(self._prompt(rng, tokens), 1) for _ in range(_CACHED_PROMPTS)]

    def warm_up(self) -> list[Request]:
        return [Request(request.prompt, 8) for request in self.burst()]

    def _prompt(self, rng: random.Random, length: int) -> tuple[int, ...]:
        return random_prompt(rng, length, self.model.vocabulary_size)
