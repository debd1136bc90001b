"""vLLM's prefix cache: which block holds which tokens, and how many requests share it."""

from collections.abc import Iterable, Sequence
from itertools import takewhile

from ema_sim.requests import Chunk, Request
from ema_sim.traces.hashes import HASH_TOKENS

_MOST_BLOCKS = 1 << 32  # of one request


class Prefixes:
    """A full block has a *key*. Those that the trace's hashes do not cover, such as output, have
    keys that only their own request knows, which hits them after a preemption."""

    def __init__(self, block_tokens: int) -> None:
        self._block_tokens = block_tokens
        self._block_of: dict[int, int] = {}
        self._key_of: dict[int, int] = {}
        self._users: dict[int, int] = {}  # of each block in use
        self._latest_keys: tuple[Request | None, int, list[int]] = None, 0, []

    def hits(self, request: Request) -> list[int]:
        """The last token is always computed, for the sake of the next."""
        count = (request.num_tokens - 1) // self._block_tokens
        if self._latest_keys[:2] != (request, count):  # one that waits asks in every step
            self._latest_keys = request, count, self._keys(request, 0, count)
        block_of = self._block_of
        return [block_of[key] for key in takewhile(block_of.__contains__, self._latest_keys[2])]

    def unused(self, blocks: Iterable[int]) -> list[int]:
        return [block for block in blocks if block not in self._users]

    def share(self, hits: Iterable[int]) -> None:
        for block in hits:
            self._users[block] = self._users.get(block, 0) + 1

    def overwrite(self, blocks: Sequence[int]) -> None:
        """These have been allocated."""
        self.forget(blocks)
        self._users.update(dict.fromkeys(blocks, 1))

    def note_computed(self, chunk: Chunk) -> None:
        request, size = chunk.request, self._block_tokens
        first, past = chunk.start // size, chunk.end // size
        blocks, keys = request.blocks[first:past], self._keys(request, first, past)
        self._block_of.update(zip(keys, blocks, strict=True))
        self._key_of.update(zip(blocks, keys, strict=True))

    def release(self, request: Request) -> tuple[list[int], list[int]]:
        """The blocks that are now free: those not full, and the rest from last to first."""
        if request.num_tokens < request.total_tokens:
            start = min(request.input_tokens, request.num_computed)
            self.note_computed(Chunk(request, start, request.num_computed))
        users, num_full = self._users, request.num_computed // self._block_tokens
        for block in request.blocks:
            if (count := users.pop(block)) > 1:
                users[block] = count - 1
        return self.unused(request.blocks[num_full:]), self.unused(request.blocks[:num_full][::-1])

    def forget(self, blocks: Iterable[int]) -> None:
        for block in blocks:
            key = self._key_of.pop(block, None)
            if key is not None and self._block_of.get(key) == block:
                del self._block_of[key]

    def _keys(self, request: Request, first: int, past: int) -> list[int]:
        prefix, per_hash = request.prefix, HASH_TOKENS // self._block_tokens
        num_shared = min(len(prefix) * per_hash, request.input_tokens // self._block_tokens)
        shared = range(first, min(past, num_shared))
        keys = [prefix[index // per_hash] + index % per_hash for index in shared]
        private = -(request.index + 1) * _MOST_BLOCKS
        return [*keys, *range(private + max(first, num_shared), private + past)]
