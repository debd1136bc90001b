"""An engine whose streaming is broken finds that out before it borrows, and serves as stock."""

import asyncio
import json
import subprocess
import sys
import time

import pytest
import torch

from ema_lab.devices import find_devices, quickest_cpu_dtype
from ema_lab.lab import Lab
from ema_lab.load import run_load
from ema_node import ElasticKVCache
from tests.engines.launch import INSTALLED, NEWEST, TRIED, engine_environment
from tests.engines.test_same_tokens import OWN_BLOCKS, workload

pytestmark = pytest.mark.vllm

CAUSES = {
    "missing_hook": "layer 18 ran when 17 was due",
    "skipped_wait": "differed from the same in own blocks",
    "skipped_write_back": "differed from the same in own blocks",
    "gpu_shapes unjoined_streams": "differed from the same in own blocks",
}


def new_peer(lab):
    shape = {"num_layers": 30, "num_blocks": 12, "block_tokens": 1, "block_shape": [6144]}
    return ElasticKVCache(**shape, dtype=torch.float32, socket=lab.socket, name="peer")


def ema(lab, *arguments):
    command = [sys.executable, "-m", "ema_cli", *arguments, "--socket", lab.socket]
    return subprocess.run(command, capture_output=True, text=True).stdout


async def check(model, version, fault):
    # In bfloat16 this cache would be too small to cut, so its layers would be padded to align.
    dtype = "float32" if "gpu_shapes" in fault else quickest_cpu_dtype()
    with Lab(model, {"slabBlocks": 2}, find_devices("cpu", dtype)) as lab:

        def start(name, device, ema, fault):
            v1_runner = version == INSTALLED
            faults = f"async_scheduling {fault} {'' if v1_runner else 'quick_sampling'}"
            environment = engine_environment(version, faults, v1_runner)
            return lab.start_engine(name, device, OWN_BLOCKS, ema=ema, environment=environment)

        stock, broken = start("stock", 1, None, ""), start("broken", 0, [], fault)
        await lab.wait_until_serving(stock, broken)
        with new_peer(lab) as peer:
            await lab.wait_for(lambda: peer.usage().peers, "the two to pair")
            requests = workload(model, 8)
            # One at a time, requests are rounded alike in both. All at once, they would borrow.
            expected, found = await asyncio.gather(
                *(run_load(engine.url, requests[:3], concurrency=1) for engine in (stock, broken))
            )
            assert found.outputs == expected.outputs
            await run_load(broken.url, requests)
            status = await lab.settled_status(broken)
            assert (status.self_check, status.fetched_bytes) == ("failed", 0)
            assert CAUSES[fault] in status.not_borrowing

            def has_borrowed():
                peer.rebalance(waiting_tokens=8)
                with peer.step({}):
                    time.sleep(0.05)
                return peer.reserve("own", 12) and peer.reserve("more", 4)

            await lab.wait_for(has_borrowed, "it to lend")
        members = {m["name"]: m for m in json.loads(ema(lab, "top", "--json"))["members"]}
        assert members["broken"]["self_check"] == "failed"
        assert "only lending: its self-check failed" in members["broken"]["problems"][0]
        if version == NEWEST:
            checks = json.loads(ema(lab, "doctor", "--device", "cpu", "--json"))["checks"]
            assert [(c["name"], c["status"]) for c in checks[1:]] == [
                ("sharing", "ok"),
                ("engines", "failed"),
            ]


def test_an_engine_that_skips_a_wait_only_lends_and_says_why(model):
    asyncio.run(check(model, TRIED or INSTALLED, "skipped_wait"))


@pytest.mark.long
@pytest.mark.parametrize("fault", CAUSES)
def test_so_does_the_newest_release_with_each_fault(model, fault):
    asyncio.run(check(model, NEWEST, fault))
