"""What EMA adds to vLLM's scheduler, in thread CPU time. Run it with `make bench-scheduler`.

Two engines of one model serve as many requests each. The lender's fill three tenths of its cache,
and old prefixes the rest. The borrower's need a quarter more than its cache. Stock serves the same
requests, in turns with them, and its borrower has a cache that holds them all. No bytes move.

A step costs all that the scheduler and the agent do in it, since they share a lock.
"""

import argparse
import gc
import logging
import sys
import time
from collections import deque
from dataclasses import replace

import numpy as np

from ema_node.spec.links import Link
from ema_node.spec.memory_slice import Role, SliceSpec
from ema_node.spec.orders import Done
from ema_node.spec.plan import ended
from tests.rig.engine import Engine
from tests.rig.node import Node
from tests.rig.setups import FULL, SLIDING, Setup
from tests.rig.worker import runner_output
from tests.slices.rank import Rank

MODELS = {"plain": (FULL,), "hybrid": (FULL, SLIDING)}
BLOCKS, REQUESTS = 50_000, 256
CACHE_BYTES, LAYERS, BLOCK_TOKENS, SLIDING_TOKENS = 16 << 30, 32, 16, 128
NVLINK, PCIE = Link(450e9, 10e-6), Link(25e9, 10e-6)
STEADY_STEPS, STEPS_A_REQUEST, MOST_OUTPUT = 96, 8, 4096
MOST_LENDING, MOST_BORROWING, MOST_WORST, MOST_AT_TEN_TIMES = 1.05, 1.25, 5, 12


class NoBytes(Rank):
    def __init__(self, engine, index):
        self.engine, self.index, self.mapped, self.reached = engine, index, {}, ended(0)
        self.steps, self.orders, self.detaches = deque(), deque(), deque()

    def execute(self):
        plan, output = self.steps.popleft()
        self.reached = ended(plan.step)
        result = runner_output(list(output.num_scheduled_tokens), output.sampled)
        self.engine.on_step_done(plan, (output, result))

    def carry_out(self, order):
        return Done(order.number)

    def is_blank(self, slab):
        return True

    def pin(self, num_chunks):
        pass


class Timed(Engine):
    new_worker = NoBytes

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.spent_s, self._num_requests = 0.0, 0
        schedule = self._timed(self.scheduler.schedule)
        self.scheduler.schedule = lambda: self._with_samples(schedule())
        self.scheduler.update_from_output = self._timed(self.scheduler.update_from_output)
        for event in () if self.is_stock else ("tick", "receive", "order_done", "pinned", "expect"):
            setattr(self.member, event, self._timed(getattr(self.member, event)))

    def add(self, num_tokens, num_output=MOST_OUTPUT):
        self._num_requests += 1
        prompt = [*divmod(self._num_requests, 200), *[7] * (num_tokens - 2)]
        return self.submit(prompt, range(num_output))

    def replace_oldest(self, num_tokens):
        self.abort(self.scheduler.running[:1])
        self.add(num_tokens)

    def script_of(self, prompt, output):
        return None

    def _with_samples(self, output):
        requests = map(self.requests.get, output.num_scheduled_tokens)
        output.sampled = [[] if request.is_prefill_chunk else [7] for request in requests]
        return output

    def _timed(self, work):
        def timed(*args):
            started = time.thread_time()
            result = work(*args)
            self.spent_s += time.thread_time() - started
            return result

        return timed


class TimedNode(Node):
    new_engine = Timed


class Pair:
    def __init__(self, setup, is_stock):
        # A larger batch has longer steps, and so time for more copies. The rig's are all alike.
        link = replace(NVLINK, latency_s=NVLINK.latency_s * REQUESTS / setup.max_running)
        self.node = node = TimedNode(SliceSpec(), is_stock)
        node.host_link = PCIE
        self.lender = node.start(setup, link)
        larger = replace(setup, num_blocks=setup.num_blocks * 3 // 2)
        self.borrower = node.start(larger if is_stock else setup, link)
        self.steps_s = []

    def step(self):
        self.lender.spent_s = self.borrower.spent_s = 0.0
        self.node.run()
        self.steps_s.append((self.lender.spent_s, self.borrower.spent_s))


def measure(groups, num_blocks, num_requests):
    """Seconds by system (EMA, stock), step and engine (lender, borrower), and the steady steps."""
    others = (len(groups) - 1) * SLIDING_TOKENS
    short, long = (int(x * num_blocks * BLOCK_TOKENS / num_requests) - others for x in (0.3, 1.25))
    setup = Setup(
        groups,
        num_blocks,
        LAYERS,
        BLOCK_TOKENS,
        token_bytes=CACHE_BYTES // (num_blocks * LAYERS * BLOCK_TOKENS),
        granularity=2 << 20,
        sliding_window=SLIDING_TOKENS,
        max_model_len=max(long, 4096) + MOST_OUTPUT + 1,
        step_tokens=max(8192, 32 * num_requests),
        max_running=num_requests,
    )
    ema, stock = pairs = [Pair(setup, is_stock) for is_stock in (False, True)]

    def run(num_steps, is_replacing=False):
        for step in range(num_steps):
            for pair in pairs:
                if is_replacing and step % STEPS_A_REQUEST == 0:
                    pair.lender.replace_oldest(max(2, short))
                    pair.borrower.replace_oldest(long)
                pair.step()

    for pair in pairs:
        # A lender saves one batch of prefixes in a step, which a larger batch of requests outgrows.
        for _ in range(num_blocks * BLOCK_TOKENS // 4096 if num_requests == REQUESTS else 0):
            pair.lender.add(4096, 1)
        pair.node.drain(pair.lender)
        for _ in range(num_requests):
            pair.lender.add(max(2, short))
            pair.borrower.add(long)
    while any(pair.borrower.scheduler.waiting for pair in pairs):
        assert len(ema.steps_s) < 3 * num_blocks * BLOCK_TOKENS / setup.step_tokens, "no room"
        run(1)
    # Decoding must not outgrow the loads, so a larger batch takes fewer steps.
    num_steps = max(STEADY_STEPS // 4, STEADY_STEPS * REQUESTS // num_requests)
    run(STEPS_A_REQUEST)
    steady = slice(len(ema.steps_s), len(ema.steps_s) + num_steps)
    run(num_steps, is_replacing=True)
    assert ema.borrower.pool.window.num_active > num_blocks / 5, "it did not borrow"
    ema.lender.member.permit(Role.BORROW)  # which recalls everything at once
    run(num_steps // 2, is_replacing=True)
    assert not ema.lender.member.lender.num_out, "the recall was not answered"
    ema.lender.member.permit(Role.BOTH)
    run(num_steps // 2, is_replacing=True)
    return np.array([ema.steps_s, stock.steps_s]), steady


def summarise(groups, num_blocks, num_requests, num_runs):
    """Milliseconds for EMA and stock. Runs repeat exactly, so each step has its median time."""
    runs = []
    for _ in range(num_runs):
        gc.collect()
        times, steady = measure(groups, num_blocks, num_requests)
        runs.append(times)
    ms = 1e3 * np.median(runs, axis=0)
    lending, borrowing = np.median(ms[:, steady], axis=1).T
    return {"lending": lending, "borrowing": borrowing, "worst": ms.max(axis=(1, 2))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out the larger sizes")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    gc.disable()  # a collection would fall on whichever step came next
    misses = []

    def report(name, ours, base, most):
        misses.append(ours / base > most)
        verdict = f"{ours / base:5.2f}, at most {most}{' MISSED' * bool(misses[-1])}"
        print(f"  {name:40}{ours:7.1f} ms against {base:6.1f} ms: {verdict}", flush=True)

    for model, groups in MODELS.items():
        print(f"{model}, {BLOCKS} blocks and {REQUESTS} requests, against stock")
        usual = summarise(groups, BLOCKS, REQUESTS, arguments.runs)
        for (name, pair), most in zip(
            usual.items(), (MOST_LENDING, MOST_BORROWING, MOST_WORST), strict=True
        ):
            report(name, *pair, most)
        larger = {"blocks": (10 * BLOCKS, REQUESTS), "requests": (BLOCKS, 10 * REQUESTS)}
        for what, size in {} if arguments.quick else larger.items():
            for name, (ours, _) in summarise(groups, *size, num_runs=1).items():
                report(
                    f"{name}, with ten times the {what}", ours, usual[name][0], MOST_AT_TEN_TIMES
                )
    return any(misses)


if __name__ == "__main__":
    sys.exit(main())
