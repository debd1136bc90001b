"""Loads the vLLM pods of examples/vllm-cpu.yaml, and checks their answers and metrics."""

import asyncio
import random
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from ema_lab.load import Request, random_prompt
from tests.cluster.harness.kubectl import get, is_ready
from tests.cluster.harness.shell import eventually
from tests.cluster.harness.toys import fetch
from tests.engines.same_tokens import FLOAT32, Reference, generate

# 16 requests of 3 blocks, for a cache of 32.
REQUESTS = [Request(random_prompt(random.Random(seed), 40, 40_000), 40) for seed in range(16)]


def url(server):
    return f"http://{server['status']['podIP']}:8000"


def unshared_answers(server):
    """Eight requests at a time fit in the server's own memory, so it answers as stock vLLM."""
    reference = Reference(url(server), FLOAT32)
    for some in (REQUESTS[:8], REQUESTS[8:]):
        asyncio.run(reference.outputs(some))
    return reference


def check_answers(server, expected):
    outputs = asyncio.run(generate(url(server), REQUESTS, salt=uuid.uuid4().hex))
    assert asyncio.run(expected.differences(REQUESTS, outputs)) == []


@contextmanager
def under_load(server, expected):
    """Every request must succeed with the right tokens."""
    done = threading.Event()

    def keep_asking():
        while not done.is_set():
            check_answers(server, expected)

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        try:
            yield
        finally:
            done.set()
        asking.result()


def metric(name, server):
    agents = ("pods", "--all-namespaces", "--selector=app.kubernetes.io/component=node")
    agent = eventually(lambda: next(filter(is_ready, get(*agents)), None), "EMA's node pod")
    lines = fetch(agent, 9400, "/metrics").splitlines()
    label = f'pod="{server["metadata"]["name"]}"'
    return sum(float(line.split()[-1]) for line in lines if line.startswith(name) and label in line)


def wait_until_borrowing(server):
    eventually(lambda: metric("ema_borrowed_bytes", server), "a loan", timeout_s=300)


def reclaim(borrower, lender, expected):
    """The loan comes and goes with the borrower's load, so the lender may wake more than once."""
    before = metric("ema_reclaims_total", lender)

    def has_reclaimed():
        wait_until_borrowing(borrower)
        check_answers(lender, expected)
        return metric("ema_reclaims_total", lender) > before

    eventually(has_reclaimed, "a reclaim", timeout_s=300)
