"""An idle engine that lends its KV cache, and soon needs all of it back.

    ema run -- python examples/neighbour.py

It plays the other engine for `transformers_engine.py`, and runs no model.
"""

import time

import torch

from ema_node import ElasticKVCache

NUM_BLOCKS, BLOCK_TOKENS = 64, 16
LOAN_S = 3


def main() -> None:
    with ElasticKVCache(
        num_layers=32,
        num_blocks=NUM_BLOCKS,
        block_tokens=BLOCK_TOKENS,
        block_shape=(BLOCK_TOKENS, 2, 8, 128),
        dtype=torch.bfloat16,
        device="cuda" if torch.cuda.is_available() else "cpu",
        name="neighbour",
        role="lend",
    ) as cache:
        print("neighbour: ready to lend", flush=True)
        while not cache.usage().lent_bytes:
            time.sleep(0.1)
        time.sleep(LOAN_S)

        print(f"neighbour: recalling {cache.usage().lent_bytes / 2**20:.1f} MiB", flush=True)
        num_tokens = NUM_BLOCKS * BLOCK_TOKENS
        while not cache.reserve("a long request", num_tokens):
            cache.rebalance(waiting_tokens=num_tokens)
            time.sleep(0.01)
        print("neighbour: has its whole cache back", flush=True)


if __name__ == "__main__":
    main()
