"""Elastic KV-cache memory, inside the engine's process.

The names in `__all__` are the whole public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ema_node.library.cache import ElasticKVCache, Usage

__all__ = ["ElasticKVCache", "Usage"]


def __getattr__(name: str) -> object:
    # They need torch, which the broker and other users of this package do not have.
    if name in __all__:
        # By the time that a program makes its cache, it has started CUDA to load its model.
        import_module("ema_node.peer_gpus").add()
        return getattr(import_module("ema_node.library.cache"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
