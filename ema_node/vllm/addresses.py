"""Turns block ids into addresses in a step's output, once its blocks are placed."""

from typing import Any

from ema_node.cache.pool import Pool
from ema_node.vllm.block_tables import Tables


def tables_of(pool: Pool, ids: Tables) -> Tables:
    """A block that the step has let go of may have no address, and reads as the null block."""
    return tuple([max(0, address) for address in pool.addresses(table)] for table in ids)


def translate(output: Any, pool: Pool) -> None:
    for new in output.scheduled_new_reqs:
        new.block_ids = tuple(map(pool.addresses, new.block_ids))
    cached = output.scheduled_cached_reqs
    cached.new_block_ids = [ids and tuple(map(pool.addresses, ids)) for ids in cached.new_block_ids]

    own, filled = range(pool.window.addresses.start), set()
    if copies := output.kv_cache_block_copies:
        # A hit on part of a block copies it. The plan has the copies that reach beyond own memory.
        copies = [type(copy)(*pool.addresses(copy)) for copy in copies]
        output.kv_cache_block_copies = [copy for copy in copies if max(copy) in own] or None
        filled = {copy.dst_block_id for copy in copies if max(copy) not in own}
    if to_zero := output.new_block_ids_to_zero:
        # A borrowed home has only ever held the streamed group's KV, and needs no zeroing.
        addresses = pool.addresses(to_zero)
        output.new_block_ids_to_zero = [n for n in addresses if n in own and n not in filled]
