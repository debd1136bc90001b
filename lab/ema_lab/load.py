"""Requests, and a client that sends them to an engine's OpenAI API."""

import asyncio
import json
import math
import random
import uuid
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import aiohttp

from ema_cli.errors import Failure
from ema_lab.clock import Clock
from ema_lab.counters import read_counters

SERVED_NAME = "model"
_REQUEST_TIMEOUT_S = 900
_FIRST_PLAIN_TOKEN = 256  # special tokens tend to come before this


@dataclass(frozen=True)
class Request:
    prompt: tuple[int, ...]
    output_tokens: int
    pause_s: float = 0.0  # that its client makes before it


class Answer(NamedTuple):
    tokens: tuple[int, ...]
    cached_tokens: int  # of the prompt, if the server says
    first_token_s: float  # unless it was streamed, that of the whole answer


@dataclass(frozen=True)
class Run:
    seconds: float
    answers: list[Answer]

    @property
    def outputs(self) -> list[tuple[int, ...]]:
        return [answer.tokens for answer in self.answers]

    @property
    def first_token_s(self) -> list[float]:
        return [answer.first_token_s for answer in self.answers]

    @property
    def tokens_per_s(self) -> float:
        return sum(map(len, self.outputs)) / self.seconds


def random_prompt(rng: random.Random, length: int, vocabulary_size: int) -> tuple[int, ...]:
    tokens = range(min(_FIRST_PLAIN_TOKEN, vocabulary_size // 2), vocabulary_size * 9 // 10)
    return tuple(rng.choices(tokens, k=length))


def new_session() -> aiohttp.ClientSession:
    # Fresh connections, because a server may close an idle one just as it is used again.
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    return aiohttp.ClientSession(
        connector=connector, timeout=aiohttp.ClientTimeout(_REQUEST_TIMEOUT_S)
    )


async def complete(
    session: aiohttp.ClientSession,
    url: str,
    request: Request,
    salt: str,
    clock: Clock,
    streamed: bool = False,
) -> Answer:
    """Greedy tokens. Requests share cached prefixes only if they have the same `salt`."""
    body = {
        "model": SERVED_NAME,
        "prompt": request.prompt,
        "max_tokens": request.output_tokens,
        "temperature": 0,
        "ignore_eos": True,
        "return_token_ids": True,
        "cache_salt": salt,
        "stream": streamed,
    }
    sent_at, first_token_s, parts = clock.now(), math.inf, []
    try:
        async with session.post(f"{url}/v1/completions", json=body) as response:
            if response.status != 200:
                raise Failure(f"{url} answered {response.status}: {(await response.text())[:200]}")
            async for part in _parts(response):
                if "choices" not in part:
                    raise Failure(f"{url} broke off an answer: {str(part)[:200]}")
                first_token_s = min(first_token_s, clock.now() - sent_at)
                parts.append(part)
    except (aiohttp.ClientError, TimeoutError) as error:
        raise Failure(f"a request to {url} failed: {error!r}") from None
    tokens = tuple(token for part in parts for token in part["choices"][0]["token_ids"])
    if len(tokens) != request.output_tokens:
        raise Failure(f"{url} gave {len(tokens)} of {request.output_tokens} tokens")
    details = (parts[-1].get("usage") or {}).get("prompt_tokens_details") or {}
    return Answer(tokens, details.get("cached_tokens") or 0, first_token_s)


async def run_load(
    url: str,
    requests: Sequence[Request],
    concurrency: int | None = None,
    clock: Clock | None = None,
    *,
    salt: str | None = None,
    streamed: bool = False,
) -> Run:
    """Send the requests, all at once by default. Only runs with one `salt` share prefixes."""
    slots = asyncio.Semaphore(concurrency or len(requests))
    run_salt, timer = salt or uuid.uuid4().hex, clock or Clock()

    async def send(request: Request) -> Answer:
        async with slots:
            await timer.sleep(request.pause_s)
            return await complete(session, url, request, run_salt, timer, streamed)

    async with new_session() as session:
        started = timer.now()
        answers = await asyncio.gather(*map(send, requests))
        return Run(timer.now() - started, answers)


async def count_preemptions(url: str) -> int:
    """By vLLM's own count, since it started."""
    return (await read_counters(url)).preemptions


async def _parts(response: aiohttp.ClientResponse) -> AsyncIterator[dict[str, Any]]:
    if response.content_type != "text/event-stream":
        yield await response.json()
        return
    async for line in response.content:
        if line.startswith(b"data: {"):
            yield json.loads(line.removeprefix(b"data: "))
