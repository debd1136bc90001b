"""A vLLM plugin for tests, which makes life hard in the ways that $FAULTS lists."""

import ctypes
import os
from functools import partial


def poison():
    """Fill each window slot with NaN just ahead of its fetch, which runs at the last moment."""
    from ema_node.streaming.side import MemorySide

    stock = MemorySide.__init__

    def init(side, backend, memory, ledger):
        stock(side, backend, memory, ledger)
        geometry, streamer = memory.geometry, side.streamer
        fetch, size = streamer._fetch, geometry.elastic_blocks * geometry.page_bytes
        slots = (memory.layer_starts + geometry.own_blocks * geometry.page_bytes).tolist()

        def poisoned_fetch(group):
            for layers in streamer._groups[group : group + 1]:
                for layer in layers:
                    fill = partial(ctypes.memset, slots[layer], 255)
                    streamer._routes[0].path.stream.queue.append((fill, size))
            fetch(group)

        streamer._fetch = poisoned_fetch

    MemorySide.__init__ = init


def async_scheduling():
    """The default on GPUs, which vLLM's CPU platform turns off."""
    from vllm.platforms.cpu import CpuPlatform

    stock = CpuPlatform.check_and_update_config

    def check_and_update_config(config):
        stock(config)
        config.scheduler_config.async_scheduling = True

    CpuPlatform.check_and_update_config = staticmethod(check_and_update_config)


def quick_sampling():
    """Interpreted, the V2 runner's sampling kernel takes seconds a step. These tests are greedy."""
    from vllm.v1.worker.gpu.sample import sampler

    sampler.gumbel_sample = lambda logits, *args, **kwargs: logits.argmax(dim=-1)


def changed_seam():
    """As a later vLLM might: it works as before, but is written differently."""
    from vllm.v1 import kv_cache_interface

    stock = kv_cache_interface.create_kv_cache_views
    kv_cache_interface.create_kv_cache_views = lambda *args, **kwargs: stock(*args, **kwargs)


def register():
    for fault in os.environ.get("FAULTS", "").split():
        globals()[fault]()
