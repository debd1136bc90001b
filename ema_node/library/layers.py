"""Hands the Python API's tensors to a step, and catches a use of one that is out of turn.

While a step streams, layers take turns in the window, so only the latest tensor shows its own KV.
A tensor whose turn is over changes its class to one that refuses every operation. Its views stay
ordinary tensors, but they share its version counter, which shows a write through any of them.

A tensor whose turn it is has torch's own class, so correct code runs as fast as with any other.
"""

import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from ema_node.library.calls import IN_CHILD
from ema_node.streaming.cache_memory import CacheMemory
from ema_node.streaming.streamer import MissedHook

_RULE = (
    "While a step streams borrowed blocks, a layer's tensor is valid only until the next is taken. "
    "Take each one as its layer runs, and do not collect them, as `list(layers)` does"
)
# What a tensor can be asked without a look at its memory.
_METADATA = {
    *("__len__", "dim", "element_size", "is_contiguous", "is_floating_point", "numel", "size"),
    *("stride", "device", "dtype", "is_cpu", "is_cuda", "itemsize", "layout", "nbytes", "ndim"),
    *("requires_grad", "shape", "__hash__"),
}


class _Refusing(torch.Tensor):
    reason: str

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name = getattr(func, "__name__", None)
        if (func.__self__.__name__ if name == "__get__" else name) not in _METADATA:
            raise RuntimeError(cls.reason)
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<a layer's tensor that cannot be used: {self.reason}>"


class _OutOfTurn(_Refusing):
    reason = f"a layer's tensor was used after its turn. {_RULE}"


class _Inherited(_Refusing):
    reason = IN_CHILD


class Layers:
    """Steps that stream have tensors of their own, so those of other steps are never restricted."""

    def __init__(
        self,
        memory: CacheMemory,
        dtype: torch.dtype,
        block_shape: Sequence[int],
        device: torch.device,
    ) -> None:
        with torch.inference_mode(False):  # a tensor made in that mode has no version counter
            self._local = [
                [layer.view(dtype).view(-1, *block_shape) for layer in memory.blocks(level)]
                for level in range(len(memory.geometry.windows))
            ]
            # `data` has a version counter of its own, and `detach` shares that counter.
            self._streamed = [[layer.data for layer in level] for level in self._local]
            self._counters = [[layer.detach() for layer in level] for level in self._streamed]
        # The order of torch's calls is the order of the work only if the tensors are on the device.
        # Where host tensors emulate a device, its queued kernels make their torch calls late.
        self._is_checked = self._local[0][0].device.type == device.type
        for level in (*self._local, *self._streamed):
            _handed_out.update({id(layer): layer for layer in level})

    def local(self, level: int) -> Iterator[torch.Tensor]:
        """For a step that streams nothing, in which all of them are valid throughout."""
        return (layer for layer in self._local[level])

    @contextmanager
    def streamed(
        self, level: int, before_layer: Callable[[int], None]
    ) -> Iterator[Iterator[torch.Tensor]]:
        """Raises RuntimeError at the end if a layer was not taken, or was written out of turn."""
        turns = _Turns(self._streamed[level], self._counters[level], before_layer, self._is_checked)
        local_versions = self._local_versions()
        try:
            yield turns
        finally:
            turns.end()
        turns.require_all_taken()
        if self._is_checked:
            turns.require_no_late_write()
            if self._local_versions() != local_versions:
                raise RuntimeError(f"a tensor of an earlier step was written in this one. {_RULE}")

    def close(self) -> None:
        for levels in (self._local, self._streamed, self._counters):
            levels.clear()

    def _local_versions(self) -> list[int]:
        """The layers of a level are views of one tensor, so the first stands for all."""
        if isinstance(self._local[0][0], _Inherited):
            raise RuntimeError(IN_CHILD)
        return [level[0]._version for level in self._local]


class _Turns:
    """The iterator of one step that streams."""

    def __init__(
        self,
        layers: list[torch.Tensor],
        counters: list[torch.Tensor],
        before_layer: Callable[[int], None],
        is_checked: bool,
    ) -> None:
        self._layers, self._counters = layers, counters
        self._before_layer = before_layer
        self._spent_class = _OutOfTurn if is_checked else torch.Tensor
        # Each layer's version, as the step and its own turn account for it.
        self._versions = [counter._version for counter in counters]
        self._num_taken = 0
        self._has_ended = False
        self._pid = os.getpid()
        self._lock = threading.RLock()  # another thread may take a layer as the step ends

    def __iter__(self) -> "_Turns":
        return self

    def __next__(self) -> torch.Tensor:
        if os.getpid() != self._pid:
            raise RuntimeError(IN_CHILD)
        with self._lock:
            index = self._num_taken
            if index == len(self._layers):
                raise StopIteration
            if self._has_ended:
                raise RuntimeError("a layer was taken after its step had ended")
            self._before_layer(index)
            self._end_turn()
            self._num_taken += 1
            self._versions[index] -= self._counters[index]._version
            layer = self._layers[index]
            layer.__class__ = torch.Tensor
            return layer

    def end(self) -> None:
        if os.getpid() == self._pid:
            with self._lock:
                self._has_ended = True
                self._end_turn()

    def require_all_taken(self) -> None:
        if self._num_taken < len(self._layers):
            raise MissedHook(
                f"the step took only {self._num_taken} of its {len(self._layers)} layers, "
                "and one that streams borrowed blocks must take them all"
            )

    def require_no_late_write(self) -> None:
        versions = [counter._version for counter in self._counters]
        if versions != self._versions:
            index = next(n for n, version in enumerate(versions) if version != self._versions[n])
            raise RuntimeError(
                f"layer {index} was written out of its turn, so this step is wrong. {_RULE}"
            )

    def _end_turn(self) -> None:
        if self._num_taken:
            index = self._num_taken - 1
            self._versions[index] += self._counters[index]._version
            self._layers[index].__class__ = self._spent_class


def _refuse_in_child() -> None:
    """A forked child has no memory behind these tensors, and a use of one would crash it."""
    for layer in _handed_out.values():
        layer.__class__ = _Inherited


_handed_out: weakref.WeakValueDictionary[int, torch.Tensor] = weakref.WeakValueDictionary()
os.register_at_fork(after_in_child=_refuse_in_child)
