"""Layers that start anywhere within a mapping unit, as on a GPU, with several streams copying."""

import numpy as np
import pytest
import torch

from ema_node.blocks import places
from ema_node.blocks.places import Runs
from ema_node.blocks.plan import Plan
from ema_node.streaming.addresses import Addresses
from ema_node.streaming.streamer import Streamer
from tests.conformance.sides import LAYERS, LEVEL, new_memory

OWN_BLOCKS = 101


@pytest.mark.parametrize("group_size", [1, 2])
@pytest.mark.parametrize("writer", ["own", "peer"])
def test_a_fetch_spares_what_another_stream_has_yet_to_write_back(kit, writer, group_size):
    backend = kit.open(0)
    page = backend.granularity // 16
    memory, far = (new_memory(backend, page, OWN_BLOCKS) for _ in range(2))
    numbers = memory.geometry.windows[LEVEL][20:60]
    homes = {"own": places.OWN, "peer": 1}
    reader = homes["peer" if writer == "own" else "own"]
    runs = Runs(
        *np.array(
            [
                (
                    places.place(homes[writer] if n == 20 else reader, 0, n * page),
                    places.place(places.OWN, LEVEL, number * page),
                    page,
                )
                for n, number in enumerate(numbers)
            ]
        ).T
    )
    written = Runs(*(array[20:21] for array in runs)).reversed()
    with backend.current():
        addresses = Addresses(backend, memory)
        addresses.add(1, [far.layer_starts(0)], switched=True)
        streamer = Streamer(backend, memory, addresses)
    window = memory.blocks(LEVEL)
    with streamer.step(Plan(1, (), runs, written, LEVEL, group_size)):
        for layer in range(LAYERS):
            streamer.before_layer(layer)
            kit.launch(0, lambda layer=layer: window[layer, numbers[20]].fill_(1 + layer))
    kit.finish(0)
    home = (memory if writer == "own" else far).blocks(0)[:, 20].cpu()
    with backend.current():
        streamer.close()
        addresses.close()
    assert home.equal(torch.arange(1, LAYERS + 1, dtype=torch.int8)[:, None].expand_as(home))
