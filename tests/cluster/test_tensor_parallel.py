"""Two pods of real vLLM, each with two ranks, on the host back end."""

import asyncio
import random

import pytest
import yaml

from ema_lab.load import Request, random_prompt
from tests.cluster.harness import images
from tests.cluster.harness.kubectl import (
    apply,
    memory_slice,
    ready_pods,
    wait_for_slice,
)
from tests.cluster.harness.servers import metric, url
from tests.cluster.harness.shell import ROOT, STATE, eventually
from tests.engines.same_tokens import FLOAT32, Reference, generate
from tests.engines.small_model import save_llama

IMAGE = "localhost/vllm:small-model"
SHAPE = {"hidden_size": 256, "intermediate_size": 512, "num_attention_heads": 4}
LAYERS, BLOCK_TOKENS, OWN_BLOCKS = 16, 32, 18


@pytest.fixture
def servers(ema):
    """examples/vllm-cpu.yaml with a small random model, and with no PYTHONPATH."""
    model = save_llama(STATE / "small-model/app/small", num_hidden_layers=LAYERS, **SHAPE)
    images.derive(images.VLLM, IMAGE, STATE / "small-model")
    body = yaml.safe_load((ROOT / "examples/vllm-cpu.yaml").read_text())
    (container,) = body["spec"]["template"]["spec"]["containers"]
    container["image"] = IMAGE
    container["env"] = [entry for entry in container["env"] if entry["name"] != "PYTHONPATH"]
    container["args"] = [
        *("small", "--served-model-name=model", "--dtype=float32", "--enforce-eager"),
        *("--tensor-parallel-size=2", "--max-model-len=256", f"--block-size={BLOCK_TOKENS}"),
        # Each rank has half of the values, and float32 doubles their size.
        f"--kv-cache-memory-bytes={OWN_BLOCKS * BLOCK_TOKENS * model.token_bytes}",
    ]
    apply(memory_slice(preemptionCooldown="0s", reclaim={"timeout": "5m"}), body)
    return ready_pods("app=vllm-cpu", 2, timeout_s=900)


def requests(seed, count):
    """Each needs five blocks, so three fit in a server's own cache."""
    rng = random.Random(seed)
    return [Request(random_prompt(rng, 130, 512), 25) for _ in range(count)]


@pytest.mark.long
def test_each_pod_borrows_from_the_other_and_reclaims_with_the_right_tokens(servers):
    wait_for_slice(members=2, sharing=2, pairs=1)

    async def check(borrower, lender, reference, much, little):
        is_done, outputs = asyncio.Event(), []

        async def overload():
            while not is_done.is_set():
                outputs.append(await generate(url(borrower), much, salt=str(len(outputs))))

        def wait_for(name, server):
            return asyncio.to_thread(eventually, lambda: metric(name, server), name, 300)

        load = asyncio.create_task(overload())
        await wait_for("ema_fetched_bytes_total", borrower)
        await wait_for("ema_lent_bytes", lender)
        reclaims = metric("ema_reclaims_total", lender)
        for attempt in range(20):  # the loan comes and goes with the load
            answers = await generate(url(lender), little, salt=f"lender-{attempt}")
            if metric("ema_reclaims_total", lender) > reclaims:
                break
        is_done.set()
        await load
        assert metric("ema_reclaims_total", lender) > reclaims
        for each in outputs:
            assert await reference.differences(much, each) == []
        assert await reference.differences(little, answers) == []

    async def main():
        # Three at a time fit in a server's own memory, so these are stock vLLM's tokens.
        reference, much, little = (
            Reference(url(servers[0]), FLOAT32),
            requests(0, 6),
            requests(1, 3),
        )
        for some in (much[:3], much[3:], little):
            await reference.outputs(some)
        assert metric("ema_fetched_bytes_total", servers[0]) == 0
        await check(*servers, reference, much, little)
        await check(*reversed(servers), reference, much, little)

    asyncio.run(main())
