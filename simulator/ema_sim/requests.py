"""A request inside an engine, the queue before it, and the batch that decodes."""

from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import compress
from typing import NamedTuple

from ema_sim.loads import Load
from ema_sim.node import Node
from ema_sim.traces.hashes import Prefix


@dataclass(eq=False, slots=True)
class Request:
    index: int  # in order of arrival
    input_tokens: int
    total_tokens: int  # once it has all of its output
    num_tokens: int  # the input, and the output so far
    prefix: Prefix = ()
    num_resident: int = 0  # blocks for a hybrid's windows and state, all taken as it starts
    has_started: bool = False
    num_computed: int = 0  # tokens whose KV is in the cache
    num_blocks: int = 0
    is_paused: bool = False  # it waits in the queue, and its blocks keep their contents
    is_decoding: bool = False  # it lacks only the KV of its latest token
    blocks: list[int] = field(default_factory=list)  # for memories that tell blocks apart
    residents: list[int] = field(default_factory=list)  # the same, and not among `blocks`


class Chunk(NamedTuple):
    """A step computes the tokens of `request` from `start` up to `end`."""

    request: Request
    start: int
    end: int


class Queue:
    """First come, first served, with preempted and paused requests in front."""

    def __init__(self, load: Load, node: Node) -> None:
        fits = load.fits(node.max_request_tokens)
        self.arrival_s: list[float] = load.arrival_s[fits].tolist()
        self._inputs: list[int] = load.input_tokens[fits].tolist()
        self._outputs: list[int] = load.output_tokens[fits].tolist()
        self._prefixes = list(compress(load.prefixes or (), fits))
        totals = (load.input_tokens + load.output_tokens)[fits].tolist()
        self._residents = list(map(cache(node.model.resident_blocks), totals))
        self._block_tokens = node.block_tokens
        self._front: deque[Request] = deque()
        self._num_arrived = self._num_started = 0

    def __len__(self) -> int:
        return len(self._front) + self._num_arrived - self._num_started

    @property
    def next_arrival_s(self) -> float | None:
        more = self._num_arrived < len(self.arrival_s)
        return self.arrival_s[self._num_arrived] if more else None

    def advance(self, now: float) -> None:
        self._num_arrived = bisect_right(self.arrival_s, now, self._num_arrived)

    def needs(self) -> Iterator[int]:
        """The blocks that each request lacks for the tokens that it has, in order."""
        for request in self._front:
            whole = -(-request.num_tokens // self._block_tokens) + request.num_resident
            yield whole - request.num_blocks
        for index in range(self._num_started, self._num_arrived):
            yield -(-self._inputs[index] // self._block_tokens) + self._residents[index]

    @property
    def first(self) -> Request:
        if not self._front:
            index, num_tokens = self._num_started, self._inputs[self._num_started]
            self._num_started += 1
            prefix = self._prefixes[index] if self._prefixes else ()
            total_tokens = num_tokens + self._outputs[index]
            lengths = num_tokens, total_tokens, num_tokens
            self._front.append(Request(index, *lengths, prefix, self._residents[index]))
        return self._front[0]

    def pop(self) -> Request:
        request = self.first
        self._front.popleft()
        return request

    def push_front(self, request: Request) -> None:
        self._front.appendleft(request)


class Decoders:
    """The requests that compute one token in every step, in order of admission.

    They advance together, so a step visits only those that need a block or finish in it.
    A request's own counts are brought up to date when it leaves.
    """

    def __init__(self, block_tokens: int) -> None:
        self._step = 0
        self._leads: dict[Request, int] = {}  # computed tokens less the step's number
        self._by_phase: list[dict[Request, None]] = [{} for _ in range(block_tokens)]
        self._by_last_step: defaultdict[int, dict[Request, None]] = defaultdict(dict)
        self.context_tokens = 0

    def __len__(self) -> int:
        return len(self._leads)

    def __iter__(self) -> Iterator[Request]:
        return iter(self._leads)

    def next_tokens(self, requests: Iterable[Request]) -> list[tuple[Request, int, int]]:
        """The start and end of what each of these decoders computes in this step."""
        leads, step = self._leads, self._step
        return [(r, leads[r] + step, leads[r] + step + 1) for r in requests]

    def __contains__(self, request: Request) -> bool:
        return request in self._leads

    @property
    def newest(self) -> Request:
        return next(reversed(self._leads))

    @property
    def most_tokens(self) -> int:
        """The length of the longest, or 0 if there is none."""
        return max(self._leads.values()) + self._step + 1 if self._leads else 0

    def needing_a_block(self) -> list[Request]:
        return list(self._by_phase[self._step % len(self._by_phase)])

    def add(self, request: Request) -> None:
        request.is_decoding = True
        lead = self._leads[request] = request.num_computed - self._step
        self._by_phase[-lead % len(self._by_phase)][request] = None
        self._by_last_step[request.total_tokens - 1 - lead][request] = None
        self.context_tokens += request.num_computed

    def remove(self, request: Request) -> None:
        lead = self._leads.pop(request)
        del self._by_phase[-lead % len(self._by_phase)][request]
        del self._by_last_step[request.total_tokens - 1 - lead][request]
        request.num_computed = lead + self._step
        request.num_tokens = request.num_computed + 1
        self.context_tokens -= request.num_computed

    def advance(self) -> list[Request]:
        """Give each a token. Those that are finished leave, and are returned."""
        self._step += 1
        self.context_tokens += len(self._leads)
        if self._step not in self._by_last_step:
            return []
        finished = list(self._by_last_step[self._step])
        for request in finished:
            self.remove(request)
        del self._by_last_step[self._step]
        return finished
