"""What `ema plan` says first: what to expect from EMA on this node, and why."""

from ema_node.spec.quantity import format_bytes
from ema_sim.capacity import Capacity
from ema_sim.node import Node

_WORTH_HAVING = 1.05
_LARGER_BATCH = 1.2


def verdict(node: Node, capacity: Capacity, request_tokens: int) -> str:
    own, requests = capacity.own_requests, f"requests of {request_tokens:,} tokens"
    if capacity.obstacle:
        lending = " It can still lend." if capacity.num_peers else ""
        return f"Expect no gain, because {capacity.obstacle}.{lending}"
    if own == node.gpu.max_running:
        return (
            f"Expect no gain with {requests}: vLLM runs at most {own:,} at once, and they fit "
            "its own cache. Longer ones may gain; try --request-tokens."
        )
    if capacity.num_requests == own:
        return f"Expect no gain with {requests}: {_why_no_more(node, capacity, request_tokens)}."
    batch = (
        f"An engine runs {capacity.num_requests:,} {requests} at once instead of {own:,}, "
        f"and decodes {capacity.speed_up:.2f} × as fast"
    )
    if capacity.speed_up < _WORTH_HAVING:
        reason = "a step's time already grows with its batch"
        if capacity.num_requests < _LARGER_BATCH * own:
            reason = _why_no_more(node, capacity, request_tokens)
        return f"Expect little gain in throughput. {batch}, because {reason}."
    return (
        f"Expect a gain while an engine's cache is full and its peers have room. {batch}, because "
        "more requests share each reading of the weights. Prompts compute no faster, so a load "
        "of long prompts and short answers gains less."
    )


def _why_no_more(node: Node, capacity: Capacity, request_tokens: int) -> str:
    if capacity.num_requests == node.gpu.max_running:
        return "vLLM runs no more than that"
    request_bytes = node.request_blocks(request_tokens) * node.block_bytes
    resident_bytes = node.model.resident_blocks(request_tokens) * node.block_bytes
    if (capacity.num_requests + 1) * resident_bytes > node.cache_bytes - node.window_bytes:
        return "windows or state fill the cache, and EMA borrows only for full attention"
    return (
        f"each needs {format_bytes(request_bytes)} and it can gain only "
        f"{format_bytes(capacity.borrowed_bytes)}, limited by {capacity.limit}"
    )
