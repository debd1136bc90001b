"""Checks an engine's output against stock vLLM's, whatever batches the two happened to form.

vLLM's rounding depends on the batch, so at a near tie two runs of stock can pick different tokens,
and then share nothing more. Equal tokens also say little: a wrong KV entry often leaves the best
token the best. So this compares the log-probabilities at every position. Where the tokens part at
a tie, stock is given the other engine's tokens so far, and the comparison goes on from there.

    stock = Reference(url, FLOAT32)
    assert await stock.differences(requests, await generate(other_url, requests)) == []
"""

import asyncio
import math
from dataclasses import dataclass, replace

from ema_cli.errors import Failure
from ema_lab.load import SERVED_NAME, new_session

# The most that rounding may move a log-probability. CONTRIBUTING.md has the measured figures.
FLOAT32 = 0.002
BFLOAT16 = 1.0

NUM_CANDIDATES = 5


class NotANumber(Failure):
    """The server could not answer, because JSON cannot hold a log-probability of NaN."""


@dataclass(frozen=True)
class Position:
    token: int
    logprobs: dict  # of the likeliest tokens, by id


async def generate(url, requests, salt="same", headers=None):
    """The greedy output for each request, as a list of positions. All are sent at once."""
    async with new_session() as session:
        session.headers.update(headers or {})
        return await asyncio.gather(*(_complete(session, url, r, salt) for r in requests))


def tokens(output):
    return tuple(position.token for position in output)


class Reference:
    """An engine that is trusted. It must go on serving for as long as outputs are checked."""

    def __init__(self, url, tolerance):
        self._url, self._tolerance = url, tolerance
        self._outputs = {}
        self.largest_gap = 0.0

    async def outputs(self, requests):
        """Each request is sent only once, so calling this early saves time later."""
        if new := [request for request in requests if request not in self._outputs]:
            self._outputs.update(zip(new, await self._generate(new), strict=True))
        return [self._outputs[request] for request in requests]

    async def differences(self, requests, outputs):
        """A line for each output that rounding does not explain."""
        await self.outputs(requests)
        pairs = zip(requests, outputs, strict=True)
        found = await asyncio.gather(*(self._difference(*pair) for pair in pairs))
        return [f"request {index}: {line}" for index, line in enumerate(found) if line]

    async def _generate(self, requests):
        return await generate(self._url, requests, salt="reference")

    async def _difference(self, request, output):
        if len(output) != request.output_tokens:
            return f"{len(output)} tokens, not {request.output_tokens}"
        expected = []
        for index, found in enumerate(output):
            if not expected:
                prompt = request.prompt + tokens(output[:index])
                rest = replace(request, prompt=prompt, output_tokens=len(output) - index)
                (expected,) = await self.outputs([rest])
            distance = gap(found, expected[0])
            self.largest_gap = max(self.largest_gap, distance)
            if distance > self._tolerance:
                return f"at position {index}, a log-probability is {distance:.4f} from stock's"
            expected = expected[1:] if found.token == expected[0].token else []
        return None


def gap(found, expected):
    """The least by which some token's log-probability must differ between the two."""
    gaps = []
    for one, other in ((found, expected), (expected, found)):
        # A token that the other does not list is at most as likely as the last that it does.
        last = min(other.logprobs.values())
        for token, logprob in one.logprobs.items():
            listed = token in other.logprobs
            gaps.append(abs(logprob - other.logprobs[token]) if listed else logprob - last)
    gaps.append(max(found.logprobs.values()) - found.logprobs[found.token])  # it must be greedy
    return math.inf if any(map(math.isnan, gaps)) else max(gaps)


async def _complete(session, url, request, salt):
    body = {
        "model": SERVED_NAME,
        "prompt": request.prompt,
        "max_tokens": request.output_tokens,
        "temperature": 0,
        "ignore_eos": True,
        "logprobs": NUM_CANDIDATES,
        "return_token_ids": True,
        "return_tokens_as_token_ids": True,
        "cache_salt": salt,
    }
    async with session.post(f"{url}/v1/completions", json=body) as response:
        if response.status != 200:
            text = await response.text()
            kind = NotANumber if "not JSON compliant" in text else Failure
            raise kind(f"{url} answered {response.status}: {text[:200]}")
        (choice,) = (await response.json())["choices"]
    return [
        Position(token, {int(name.removeprefix("token_id:")): p for name, p in top.items()})
        for token, top in zip(choice["token_ids"], choice["logprobs"]["top_logprobs"], strict=True)
    ]
