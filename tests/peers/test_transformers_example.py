"""examples/transformers_engine.py, on a tiny Llama with a real broker and a real lender."""

import time

import pytest
import torch
from transformers import LlamaConfig, LlamaForCausalLM, MistralConfig, MistralForCausalLM

from examples import transformers_engine as example
from tests.conftest import eventually
from tests.engines.small_model import save_llama

BLOCKS, LENGTH = 24, 48  # eight sequences fill the cache
OWN_TOKENS = BLOCKS * example.BLOCK_TOKENS
SIZES = {
    "vocab_size": 256,
    "hidden_size": 64,
    "intermediate_size": 64,
    "num_hidden_layers": 8,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
}


@pytest.fixture
def model():
    torch.manual_seed(0)
    # With the default's small weights, a token hardly depends on the KV before it.
    model = LlamaForCausalLM(LlamaConfig(**SIZES, initializer_range=0.2)).eval()
    model.register_forward_hook(lambda *_: time.sleep(0.005))  # time for copies to hide in
    return model


def hold_next_rebalance(cache, condition):
    """Repeat the engine's next `rebalance` until `condition` holds, so no step outruns a peer."""

    def rebalance(waiting_tokens):
        del cache.rebalance
        freed = []

        def turn():
            freed.extend(cache.rebalance(waiting_tokens))
            return condition()

        eventually(turn)
        return freed

    cache.rebalance = rebalance


def has_its_whole_cache(lender):
    lender.rebalance(waiting_tokens=OWN_TOKENS)
    return lender.reserve("all", OWN_TOKENS)


@pytest.mark.parametrize("pause", [False, True])
def test_a_model_borrows_and_goes_through_a_recall_with_its_own_tokens(
    broker, plenty_of_host_memory, model, pause
):
    prompts = {f"request-{n}": torch.randint(256, [34 + n % 5]).tolist() for n in range(12)}
    tokens = {name: list(prompt) for name, prompt in prompts.items()}
    with (
        example.new_cache(model, BLOCKS, socket=broker.socket, name="idle", role="lend") as lender,
        example.new_cache(model, BLOCKS, socket=broker.socket, name="busy", pause=pause) as cache,
    ):
        eventually(lambda: cache.usage().peers)
        steps = example.generate(model, cache, tokens, LENGTH)
        loan_bytes = lender.usage().own_bytes // 2
        num_blocks = len(prompts) * LENGTH // example.BLOCK_TOKENS
        hold_next_rebalance(cache, lambda: cache._member.pool.num_free >= num_blocks)
        batches = [next(steps) for _ in range(4)]
        assert sum(map(len, batches[0].values())) > OWN_TOKENS  # it borrowed for its first step
        before = batches[-1]
        # The step read more KV than the cache holds, so it streamed the rest.
        assert sum(new.stop for new in before.values()) > OWN_TOKENS
        assert lender.usage().lent_bytes >= loan_bytes

        hold_next_rebalance(cache, lambda: has_its_whole_cache(lender))
        batches.append(next(steps))
        interrupted = before.keys() - batches[-1].keys()
        assert interrupted
        assert all(len(prompts[name]) < len(tokens[name]) < LENGTH for name in interrupted)
        assert cache.paused == (interrupted if pause else set())
        assert eventually(lambda: lender.usage().lent_bytes == 0)
        batches += steps

    for name in interrupted:
        num_prefills = sum(batch[name].start == 0 for batch in batches if name in batch)
        assert num_prefills == (1 if pause else 2)
    for name, prompt in prompts.items():
        assert tokens[name] == example.generate_without_ema(model, prompt, LENGTH)


def test_a_model_that_the_example_would_compute_wrongly_is_refused():
    model = MistralForCausalLM(MistralConfig(**SIZES, sliding_window=8))
    with pytest.raises(ValueError, match="full attention"):
        example.new_cache(model, BLOCKS)


@pytest.mark.parametrize(("num_layers", "blocks", "length"), [(2, 2, 8), (8, 4, 72)])
def test_the_command_serves_a_model_from_a_folder_even_at_a_length_beyond_its_cache(
    tmp_path, monkeypatch, capsys, plenty_of_host_memory, num_layers, blocks, length
):
    save_llama(tmp_path, hidden_size=64, intermediate_size=64, num_hidden_layers=num_layers)
    monkeypatch.setattr(example, "PROMPTS", ["w3", "w4", "w5"])
    flags = [f"--model={tmp_path}", f"--blocks={blocks}", f"--length={length}"]
    monkeypatch.setattr("sys.argv", ["example", *flags])
    with pytest.raises(SystemExit) as exit:
        example.main()
    assert exit.value.code == 0
    assert "3 of 3 have the tokens" in capsys.readouterr().out
