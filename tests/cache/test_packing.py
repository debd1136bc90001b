"""A borrower's blocks in the slabs of a lender of any other shape."""

from hypothesis import given, settings
from hypothesis import strategies as st

from ema_node.spec.geometry import SlabShape
from ema_node.spec.packing import pack
from ema_node.spec.places import COLUMN_SHIFT


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 200), st.integers(1, 40), st.integers(1, 20))
def test_any_model_packs_into_any_slab_without_overlap_or_much_waste(rows, extent, layers, page):
    packing = pack(SlabShape(rows, extent, 3), layers, page)
    most_blocks = extent // page * rows // layers
    assert (packing is None) == (most_blocks == 0)
    if packing:
        taken = [
            (row, start + offset + byte)
            for column, offset in (divmod(home, 1 << COLUMN_SHIFT) for home in packing.homes(0, 1))
            for row, start in packing.layer_starts(column)
            for byte in range(page)
        ]
        assert len(set(taken)) == len(taken)
        assert all(row < rows and extent <= byte < 2 * extent for row, byte in taken)
        assert packing.blocks_per_slab >= 0.9 * most_blocks
