"""A Hugging Face model that generates while it borrows KV-cache memory, and through a recall.

    ema broker &
    ema run -- python examples/neighbour.py &
    ema run -- python examples/transformers_engine.py

It serves more prompts at once than its own cache holds, and then checks the tokens against
`model.generate` with the model's own cache.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from ema_node import ElasticKVCache

BLOCK_TOKENS = 16
PLACES = ["Cairo", "Kyoto", "Lima", "Lisbon", "Mumbai", "Nairobi", "Oslo", "Sydney"]
PROMPTS = [f"The {topic} of {place} is" for topic in ("history", "food") for place in PLACES]


def new_cache(model: PreTrainedModel, num_blocks: int, **options: Any) -> ElasticKVCache:
    """Return a cache with the shape of the model's keys and values."""
    config = model.config
    layer_types = set(getattr(config, "layer_types", None) or ())
    if layer_types - {"full_attention"} or getattr(config, "sliding_window", None):
        raise ValueError("this example needs a model with full attention in every layer")
    return ElasticKVCache(
        num_layers=config.num_hidden_layers,
        num_blocks=num_blocks,
        block_tokens=BLOCK_TOKENS,
        block_shape=(BLOCK_TOKENS, 2, config.num_key_value_heads, head_size(config)),
        dtype=model.dtype,
        device=model.device,
        **options,
    )


def head_size(config: Any) -> int:
    return int(getattr(config, "head_dim", 0) or config.hidden_size // config.num_attention_heads)


def paged_attention(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: None,
    *,
    scaling: float,
    kv_layers: Iterator[torch.Tensor],
    sequences: list[tuple[torch.Tensor, torch.Tensor]],
    **_: Any,
) -> tuple[torch.Tensor, None]:
    """Append each sequence's new keys and values to this layer's cache, and attend over it all.

    `query`, `key` and `value` are `[1, heads, tokens, head size]`, with the sequences end to end.
    `sequences` has the block table and the new positions of each.
    """
    kv = next(kv_layers)  # only now, because layers take turns in the same memory
    lengths = [len(positions) for _, positions in sequences]
    queries = torch.split(query, lengths, dim=2)
    new_kvs = torch.split(torch.cat([key, value]).permute(2, 0, 1, 3), lengths)
    outputs = []
    for (table, positions), query, new_kv in zip(sequences, queries, new_kvs, strict=True):
        kv[table[positions // BLOCK_TOKENS], positions % BLOCK_TOKENS] = new_kv
        length = int(positions[-1]) + 1
        keys, values = kv[table].flatten(0, 1)[:length].permute(1, 2, 0, 3).chunk(2)
        causal = (torch.arange(length) <= positions[:, None]).to(kv.device)
        output = torch.nn.functional.scaled_dot_product_attention(
            query, keys, values, causal, scale=scaling, enable_gqa=True
        )
        outputs.append(output)
    return torch.cat(outputs, dim=2).transpose(1, 2), None


AttentionInterface.register("ema", paged_attention)


@torch.inference_mode()
def next_tokens(
    model: PreTrainedModel,
    cache: ElasticKVCache,
    tokens: dict[str, list[int]],
    batch: dict[str, range],
) -> list[int]:
    """Run one forward pass over these positions, and return each sequence's likeliest token."""
    inputs = [tokens[name][at] for name, new in batch.items() for at in new]
    positions = [torch.tensor(new) for new in batch.values()]
    tables = [torch.tensor(cache.block_table(name)) for name in batch]
    ends = torch.tensor([len(new) for new in batch.values()]).cumsum(0)
    with cache.step(batch) as kv_layers:
        logits = model(
            input_ids=torch.tensor([inputs], device=model.device),
            position_ids=torch.cat(positions)[None].to(model.device),
            logits_to_keep=ends - 1,
            use_cache=False,
            kv_layers=kv_layers,
            sequences=list(zip(tables, positions, strict=True)),
        ).logits
        return list(logits[0].argmax(-1).tolist())  # waits for the GPU, so the step is timed


def generate(
    model: PreTrainedModel, cache: ElasticKVCache, tokens: dict[str, list[int]], length: int
) -> Iterator[dict[str, range]]:
    """Extend each sequence of `tokens` to `length`. After each step, yield what it computed."""
    model.set_attn_implementation("ema")
    # The tokens that each unfinished sequence has in the cache.
    computed = {name: 0 for name in tokens if len(tokens[name]) < length}
    while computed:
        for name in cache.rebalance(waiting_tokens=length * list(computed.values()).count(0)):
            computed[name] = 0  # a recall freed it
        running = [name for name in computed if cache.reserve(name, length)]
        if not running:
            time.sleep(0.01)  # memory is on its way
            continue
        batch = {name: range(computed[name], len(tokens[name])) for name in running}
        for name, token in zip(batch, next_tokens(model, cache, tokens, batch), strict=True):
            computed[name] = len(tokens[name])
            tokens[name].append(token)
            if len(tokens[name]) == length:
                cache.free(name)
                del computed[name]
        yield batch


def generate_without_ema(model: PreTrainedModel, prompt: list[int], length: int) -> list[int]:
    """Return the tokens of the model's own attention and `DynamicCache`."""
    model.set_attn_implementation("sdpa")
    inputs = torch.tensor([prompt], device=model.device)
    greedy = {"do_sample": False, "repetition_penalty": 1.0, "eos_token_id": None}
    output = model.generate(
        inputs, attention_mask=torch.ones_like(inputs), max_length=length, **greedy
    )
    return list(output[0].tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--blocks", type=int, default=32, help="the size of its own cache")
    parser.add_argument("--length", type=int, default=48, help="of a prompt and its answer")
    options = parser.parse_args()

    tokenizer = AutoTokenizer.from_pretrained(options.model)
    # In a smaller type, the rounding of a different batch is enough to change a token.
    model = AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32)
    model.to("cuda" if torch.cuda.is_available() else "cpu")
    tokens = {prompt: tokenizer.encode(prompt) for prompt in PROMPTS}

    with new_cache(model, options.blocks, pause=True, max_sequence_tokens=options.length) as cache:
        last_state = ""
        for step, batch in enumerate(generate(model, cache, tokens, options.length)):
            borrowed = f"{cache.usage().borrowed_bytes / 2**20:.1f} MiB borrowed"
            state = f"{len(batch)} running, {len(cache.paused)} paused, {borrowed}"
            if state != last_state:
                print(f"step {step}: {state}", flush=True)
            last_state = state

    num_same = 0
    for prompt, output in tokens.items():
        print(repr(tokenizer.decode(output)), flush=True)
        num_same += output == generate_without_ema(model, tokenizer.encode(prompt), options.length)
    print(f"{num_same} of {len(tokens)} have the tokens of the model's own cache")
    sys.exit(0 if num_same == len(tokens) else 1)


if __name__ == "__main__":
    main()
