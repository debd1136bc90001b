"""The checks are only worth what they could notice."""

import ast
from pathlib import Path

import pytest

from ema_lab import conformance
from ema_lab.conformance import sides


@pytest.mark.parametrize("unit", [4 << 10, 64 << 10, 2 << 20])
def test_layers_are_unaligned_and_the_window_is_cut_from_the_cache(unit):
    geometry = sides.plan(unit)
    assert geometry.layer_stride == geometry.own_blocks * geometry.page_bytes
    assert all(layer * geometry.layer_stride % unit for layer in range(1, geometry.num_layers))
    assert geometry.windows[-1].start < sides.OWN <= sides.A < sides.B < geometry.windows[-1].stop
    assert sides.is_unaligned(geometry)


def test_kind_shapes_are_told_from_unkind_ones():
    assert not sides.is_unaligned(sides.plan(4096, page_bytes=4096))
    assert not sides.is_unaligned(sides.plan(2 << 20, page_bytes=4096))  # which is padded


def test_no_check_is_void_when_python_optimises():
    files = list(Path(conformance.__file__).parent.glob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    assert nodes
    assert not any(isinstance(node, ast.Assert) for node in nodes)
