"""A toy inference engine whose KV cache borrows from a neighbour.

    python examples/torch_engine.py

It starts a broker and an idle neighbour, serves more sequences than its own cache holds, and
checks the tokens against a run with plenty of local memory.
"""

import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import torch

from ema_node import ElasticKVCache

LAYERS, WIDTH, VOCABULARY, BLOCK_TOKENS = 8, 64, 256, 16
PROMPTS = {f"request-{n}": [n + 1] * (8 + n) for n in range(12)}
LENGTH = 80

torch.manual_seed(0)
EMBEDDING = torch.randn(VOCABULARY, WIDTH)
WEIGHTS = torch.randn(LAYERS, WIDTH, 3 * WIDTH) / WIDTH**0.5


def new_cache(name: str, num_blocks: int, socket: Path | None) -> ElasticKVCache:
    return ElasticKVCache(
        num_layers=LAYERS,
        num_blocks=num_blocks,
        block_tokens=BLOCK_TOKENS,
        block_shape=(BLOCK_TOKENS, 2, WIDTH),
        dtype=torch.float32,
        socket=socket,
        name=name,
    )


def attend(
    x: torch.Tensor, weight: torch.Tensor, kv: torch.Tensor, table: torch.Tensor, new: range
) -> torch.Tensor:
    """Append one sequence's new keys and values to a layer's cache, and attend over it all."""
    query, key, value = (torch.layer_norm(x, [WIDTH]) @ weight).chunk(3, dim=-1)
    at = torch.tensor(new)
    kv[table[at // BLOCK_TOKENS], at % BLOCK_TOKENS] = torch.stack([key, value], dim=1)
    keys, values = kv[table].flatten(0, 1)[: new.stop].unbind(1)
    causal = torch.arange(new.stop) <= at[:, None]
    return x + 4 * torch.nn.functional.scaled_dot_product_attention(query, keys, values, causal)


def serve(cache: ElasticKVCache) -> tuple[dict[str, list[int]], int]:
    """Return each request's tokens, and the most bytes that were borrowed at once."""
    tokens = {name: list(prompt) for name, prompt in PROMPTS.items()}
    waiting, peak_bytes = deque(tokens), 0
    computed: dict[str, int] = {}  # of the running requests
    while waiting or computed:
        for preempted in cache.rebalance(waiting_tokens=LENGTH * len(waiting)):
            del computed[preempted]
            waiting.appendleft(preempted)
        while waiting and cache.reserve(waiting[0], LENGTH):
            computed[waiting.popleft()] = 0

        batch = {name: range(start, len(tokens[name])) for name, start in computed.items()}
        hidden = {name: EMBEDDING[tokens[name][new.start :]] for name, new in batch.items()}
        with cache.step(batch) as layers:
            for weight, kv in zip(WEIGHTS, layers, strict=True):
                for name, new in batch.items():
                    table = torch.tensor(cache.block_table(name))
                    hidden[name] = attend(hidden[name], weight, kv, table, new)

        peak_bytes = max(peak_bytes, cache.usage().borrowed_bytes)
        for name, new in batch.items():
            tokens[name].append(int((EMBEDDING @ hidden[name][-1]).argmax()))
            computed[name] = new.stop
            if len(tokens[name]) == LENGTH:
                cache.free(name)
                del computed[name]
    return tokens, peak_bytes


def main() -> None:
    torch.set_num_threads(1)
    with new_cache("roomy", 64, socket=None) as roomy:
        expected, _ = serve(roomy)
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder, "broker.sock")
        broker = subprocess.Popen(
            [Path(sys.executable).with_name("ema"), "broker", "--socket", socket]
        )
        try:
            # Normally each of the two is in a process of its own, started with `ema run`.
            with new_cache("idle", 32, socket), new_cache("busy", 32, socket) as busy:
                while not busy.usage().peers and broker.poll() is None:
                    time.sleep(0.1)
                tokens, peak_bytes = serve(busy)
        finally:
            broker.terminate()
            broker.wait()
    print(f"borrowed up to {peak_bytes // 1024} KiB; same tokens: {tokens == expected}")


if __name__ == "__main__":
    main()
