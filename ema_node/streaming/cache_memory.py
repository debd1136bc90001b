"""An engine's cache in memory, and one view of it for each level of the window.

    the cache:     | layer 0      |a| layer 1      |b| layer 2      |c| layer 3      |d|
    a level's view:| layer 0      |a|b| layer 1      |c|d| layer 2      |a|b| layer 3 ...

The top of each layer is a piece of memory of its own. In a view, several layers' tops make up one
*slot*, which follows a layer's remaining blocks. A few slots serve all layers, because a layer
needs its streamed blocks only while it runs. All views are mapped at the start, so the window opens
and closes without a call to the driver, and takes no memory beyond the cache.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ema_node.ipc.channel import close_all
from ema_node.ipc.protocol import Export
from ema_node.memory.backend import Backend, BackendError, CopyStream
from ema_node.memory.region import Region
from ema_node.spec.geometry import Geometry, round_up
from ema_node.spec.places import Ints

if TYPE_CHECKING:
    import torch

MAX_LAYERS = 252  # so that the list of a cache's pieces fits a message


class Piece(NamedTuple):
    offset: int  # in the cache
    num_bytes: int
    handle: int


class CacheMemory:
    """`adopt` is for an engine that maps each layer's pieces at addresses of its own too. Once it
    has returned, their handles are its to release."""

    def __init__(
        self,
        backend: Backend,
        geometry: Geometry,
        adopt: Callable[[list[list[Piece]]], None] | None = None,
    ) -> None:
        if geometry.num_layers > MAX_LAYERS:
            raise BackendError(f"models of more than {MAX_LAYERS} layers cannot share")
        self._backend = backend
        self.geometry = geometry
        self._views: list[Region] = []
        self.piece_fds: list[int] = []
        self.export: Export | None = None
        with ExitStack() as handles, ExitStack() as undo:
            undo.callback(close_all, self.piece_fds)
            pieces = []
            for start, end in pairwise(_boundaries(geometry, by_layer=adopt is not None)):
                pieces.append(piece := Piece(start, end - start, backend.create(end - start)))
                handles.callback(backend.release, piece.handle)
            for cut in (0, *geometry.window_cuts):
                view = self._map(_window_view(geometry, pieces, cut) if cut else pieces, undo)
                self._views.append(view)
            if geometry.num_slabs:
                self._export(pieces)
            stream = backend.copy_stream(to_peers=False)
            stream.fill(self._views[0].address, self._views[0].num_bytes)
            stream.close()
            if adopt is not None:
                by_layer = groupby(pieces, key=lambda piece: piece.offset // geometry.layer_stride)
                adopt([list(layer) for _, layer in by_layer])
                handles.pop_all()
            undo.pop_all()

    def tensor(self, level: int) -> "torch.Tensor":
        """All layers as bytes. Layer l starts at `l * layer_stride(level)`."""
        view = self._views[level]
        return self._backend.tensor(view.address, view.num_bytes, view)

    def blocks(self, level: int) -> "torch.Tensor":
        """The same bytes, indexed by layer, address and byte."""
        geometry = self.geometry
        shape = (geometry.num_layers, geometry.windows[level].stop, geometry.page_bytes)
        strides = (self.layer_stride(level), geometry.page_bytes, 1)
        return self.tensor(level).as_strided(shape, strides)

    def layer_stride(self, level: int) -> int:
        geometry = self.geometry
        added = geometry.window_cuts[level - 1] * (geometry.layers_per_slot - 1) if level else 0
        return geometry.layer_stride + added

    def layer_starts(self, level: int) -> Ints:
        layers = np.arange(self.geometry.num_layers, dtype=np.int64)
        return self._views[level].address + layers * self.layer_stride(level)

    def zero(self, stream: CopyStream, runs_of_blocks: Iterable[range]) -> None:
        page_bytes = self.geometry.page_bytes
        for blocks in runs_of_blocks:
            for start in self.layer_starts(0).tolist():
                stream.fill(start + blocks.start * page_bytes, len(blocks) * page_bytes)

    def _map(self, pieces: list[Piece], undo: ExitStack) -> Region:
        region = Region(self._backend, sum(piece.num_bytes for piece in pieces))
        undo.callback(region.close)
        offset = 0
        for piece in pieces:
            region.map(offset, piece.num_bytes, piece.handle)
            offset += piece.num_bytes
        region.allow_access()
        return region

    def _export(self, pieces: list[Piece]) -> None:
        geometry = self.geometry
        for piece in pieces:
            self.piece_fds.append(self._backend.export(piece.handle))
        self.export = Export(
            self._backend.name,
            geometry.slab_shape,
            row_stride=geometry.layer_stride,
            first_slab_offset=geometry.private_blocks * geometry.page_bytes,
            piece_bytes=tuple(piece.num_bytes for piece in pieces),
        )


def _boundaries(geometry: Geometry, by_layer: bool) -> list[int]:
    """Memory is mapped a whole piece at a time, so a piece ends wherever some view needs it to."""
    end = round_up(geometry.num_layers * geometry.layer_stride, geometry.granularity)
    cuts = (0, *geometry.window_cuts) if geometry.window_cuts or by_layer else ()
    tops = map(geometry.top, range(geometry.num_layers))
    return sorted({0, end, *(top - cut for top in tops for cut in cuts)})


def _window_view(geometry: Geometry, pieces: list[Piece], cut: int) -> list[Piece]:
    index = {piece.offset: position for position, piece in enumerate(pieces)}

    def between(start: int, end: int) -> list[Piece]:
        return pieces[index[start] : index.get(end)]

    tops = [geometry.top(layer) for layer in range(geometry.num_layers)]
    view = []
    for layer, (start, top) in enumerate(pairwise([0, *tops])):
        view += between(start, top - cut)
        first = layer % geometry.window_slots * geometry.layers_per_slot
        for other_top in tops[first : first + geometry.layers_per_slot]:
            view += between(other_top - cut, other_top)
    return view
