"""Changes the addresses in a model runner's block tables, when their blocks have moved.

A runner keeps a paused request's tables, which go stale. It is sent them whole as it resumes.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from ema_node.spec.geometry import Geometry
from ema_node.spec.places import Ints
from ema_node.spec.plan import Plan

Tables = tuple[list[int], ...]  # one request's, by cache group


class Edits(NamedTuple):
    lookups: list[Ints]  # by cache group, if anything has moved: the new address at each old one
    resumed: Mapping[str, Tables]


def edit(
    apply: Callable[[Edits], None],
    geometry: Geometry,
    is_streamed: list[bool],  # by cache group
    plan: Plan,
    resumed: Mapping[str, Tables],
) -> None:
    """A table may still name a block that its request has let go of. Such an entry must not be
    given an address that the group's layers cannot reach."""
    lookups = []
    if plan.readdressing is not None:
        (old, new), everywhere = plan.readdressing, np.arange(geometry.num_addresses)
        in_own, is_own = everywhere.copy(), new < geometry.windows[plan.level].start
        everywhere[old], in_own[old[is_own]] = new, new[is_own]
        lookups = [everywhere if streams else in_own for streams in is_streamed]
    if lookups or resumed:
        apply(Edits(lookups, resumed))


def edit_v1(runner: Any, edits: Edits) -> None:
    for request_id, request in runner.requests.items():
        if request_id in edits.resumed:
            request.block_ids = tuple(map(list, edits.resumed[request_id]))
        elif edits.lookups:
            pairs = zip(edits.lookups, request.block_ids, strict=True)
            request.block_ids = tuple(lookup[table].tolist() for lookup, table in pairs)
        else:
            continue
        if (row := runner.input_batch.req_id_to_index.get(request_id)) is not None:
            runner.input_batch.block_table.add_row(request.block_ids, row)


def edit_v2(runner: Any, edits: Edits) -> None:
    """Its tables are on the device only. The writes are queued behind the step in flight."""
    tables = [table.gpu for table in runner.block_tables.block_tables]
    for table, lookup in zip(tables, edits.lookups, strict=False):
        table.copy_(_beside(table, lookup)[table])
    for request_id, whole in edits.resumed.items():
        row = runner.req_states.req_id_to_index[request_id]
        for table, addresses in zip(tables, whole, strict=True):
            table[row, : len(addresses)] = _beside(table, addresses)


def _beside(table: torch.Tensor, values: Ints | list[int]) -> torch.Tensor:
    staged = torch.as_tensor(values, dtype=table.dtype, device="cpu")
    return (staged.pin_memory() if table.is_cuda else staged).to(table.device, non_blocking=True)
