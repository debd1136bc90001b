"""Replays traces as tenants, once on stock engines and once on engines that share."""

import asyncio
import statistics
import uuid
from dataclasses import dataclass, field
from typing import Any

import aiohttp

from ema_cli.errors import Failure
from ema_cli.progress import say
from ema_lab.bench.figures import in_turn, percentile, spread
from ema_lab.bench.results import describe_device
from ema_lab.bench.tenants import Tenant
from ema_lab.clock import Clock
from ema_lab.lab import Engine, Lab
from ema_lab.load import Request, complete, new_session, run_load

ROUNDS = 3
REQUESTS = 400
DURATION_S = 50

_SYSTEMS = ("static", "ema")

Outputs = list[tuple[int, ...] | None]


@dataclass
class Replay:
    """One tenant on one system, over all rounds. A failed request has no output."""

    outputs: list[Outputs] = field(default_factory=list)
    mean_s: list[float] = field(default_factory=list)
    p99_s: list[float] = field(default_factory=list)

    @property
    def num_failed(self) -> int:
        return sum(outputs.count(None) for outputs in self.outputs)


async def measure(lab: Lab, tenants: list[Tenant], rounds: int) -> dict[str, Any]:
    """With one tenant, its neighbour is idle."""
    say("Starting the vLLM servers (a few minutes)")
    blocks = lab.scenario.own_blocks
    shared = [lab.start_engine(f"ema-{n}", n, blocks, ema=[]) for n in range(2)]
    await lab.wait_until_serving(*shared)
    await lab.wait_until_paired(*shared)
    stock = [lab.start_engine(f"static-{n}", n, blocks, ema=None) for n in range(len(tenants))]
    await lab.wait_until_serving(*stock)
    for engine in (*shared, *stock):
        await run_load(engine.url, lab.scenario.warm_up())

    engines = dict(zip(_SYSTEMS, (stock, shared), strict=True))
    replays = {system: [Replay() for _ in tenants] for system in _SYSTEMS}
    before = [await lab.settled_status(engine) for engine in shared]
    for round_ in range(rounds):
        for system in in_turn(round_, *_SYSTEMS):
            say(f"Round {round_ + 1} of {rounds}: {system}")
            runs = zip(engines[system], tenants, replays[system], strict=False)
            await asyncio.gather(*(_replay(lab, *run) for run in runs))

    results = []
    for n, tenant in enumerate(tenants):
        static, ema = (replays[system][n] for system in _SYSTEMS)
        status = await lab.settled_status(shared[n])
        results.append(
            {
                "name": tenant.name,
                "trace_requests": tenant.trace_requests,
                "requests": len(tenant.lengths),
                "shortened_requests": tenant.num_shortened,
                "token_scale": round(tenant.token_scale, 4),
                "static": _summary(static, static.outputs[0], static.outputs[1:]),
                "ema": _summary(ema, static.outputs[0], ema.outputs),
                "latency_vs_static": spread(
                    [ours / theirs for ours, theirs in zip(ema.mean_s, static.mean_s, strict=True)]
                ),
                "fetched_bytes": status.fetched_bytes - before[n].fetched_bytes,
                "reclaims": status.reclaims - before[n].reclaims,
            }
        )
    return {
        "failed_requests": sum(r.num_failed for system in _SYSTEMS for r in replays[system]),
        "tenants": results,
        "device": lab.device,
        "dtype": lab.dtype,
        "rounds": rounds,
    }


def describe(result: dict[str, Any]) -> str:
    lines = []
    for tenant in result["tenants"]:
        lines.append(
            f"{tenant['name']}: {tenant['requests']} of {tenant['trace_requests']} requests, "
            f"tokens × {tenant['token_scale']}, {tenant['shortened_requests']} shortened further"
        )
        lines += [
            f"  {system:7}latency {tenant[system]['latency_mean_s']:.2f} s mean, "
            f"{tenant[system]['latency_p99_s']:.2f} s p99; {tenant[system]['failed']} failed, "
            f"{tenant[system]['differing']:.1%} differing"
            for system in _SYSTEMS
        ]
    lines.append("Differing: the share of outputs unlike those of stock's first round.")
    lines.append(f"Medians of {result['rounds']} interleaved rounds on {describe_device(result)}.")
    return "\n".join(lines)


def _summary(replay: Replay, expected: Outputs, compared: list[Outputs]) -> dict[str, float]:
    """Stock differs from itself too, where its kernels round differently with the batch."""
    differs = [a != b for outputs in compared for a, b in zip(outputs, expected, strict=True)]
    return {
        "differing": round(sum(differs) / max(1, len(differs)), 4),
        "failed": replay.num_failed,
        "latency_mean_s": round(statistics.median(replay.mean_s), 3),
        "latency_p99_s": round(statistics.median(replay.p99_s), 3),
    }


async def _replay(lab: Lab, engine: Engine, tenant: Tenant, replay: Replay) -> None:
    requests, salt = tenant.requests(lab.model.vocabulary_size), uuid.uuid4().hex
    latencies_s, clock = [], Clock()

    async def send(
        session: aiohttp.ClientSession, arrival_s: float, request: Request
    ) -> tuple[int, ...] | None:
        await clock.sleep(arrival_s - clock.now())
        try:
            return (await complete(session, engine.url, request, salt, clock)).tokens
        except Failure as error:
            say(str(error))
            return None
        finally:
            latencies_s.append(clock.now() - arrival_s)

    async with new_session() as session:
        arrivals = zip(tenant.arrivals_s, requests, strict=True)
        replay.outputs.append(await asyncio.gather(*(send(session, *a) for a in arrivals)))
    replay.mean_s.append(statistics.mean(latencies_s))
    replay.p99_s.append(percentile(latencies_s, 0.99))
