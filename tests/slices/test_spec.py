from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from ema_node.spec.memory_slice import Contribution, Layout, SliceSpec, SpecError, parse_spec
from ema_node.spec.quantity import parse_bytes, parse_seconds

EXAMPLE = Path(__file__).parents[2] / "examples" / "memoryslice.yaml"


def test_the_example_spells_out_the_defaults():
    assert parse_spec(yaml.safe_load(EXAMPLE.read_text())["spec"]) == SliceSpec() == parse_spec({})


def test_fields_are_read_in_any_letter_case():
    spec = parse_spec({"layout": "slabmajor", "contribution": "4 GiB", "slabBlocks": "10"})
    assert spec == SliceSpec(Contribution(4 << 30), layout=Layout.SLAB_MAJOR, slab_blocks=10)


@pytest.mark.parametrize(("text", "expected"), [("4Gi", 4 << 30), ("1.5k", 1500), ("7", 7)])
def test_sizes(text, expected):
    assert parse_bytes(text) == expected


@pytest.mark.parametrize(("text", "expected"), [("500ms", 0.5), ("1m30s", 90), ("2H", 7200)])
def test_durations(text, expected):
    assert parse_seconds(text) == expected


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"maxExpansoin": 2}, "did you mean maxExpansion"),
        ({"maxExpansion": 0.5}, "spec.maxExpansion: 0.5 is not a number from 1 to 8"),
        ({"maxExpansion": True}, "spec.maxExpansion"),
        ({"contribution": "150%"}, "spec.contribution"),
        ({"slabBlocks": 0}, "spec.slabBlocks"),
        ({"reclaim": {"timeout": 10}}, "spec.reclaim.timeout: '10' is not a duration"),
        ({"reclaim": {"policy": "Sometimes"}}, "not one of OnDemand, Never"),
        ({"reclaim": "Never"}, "spec.reclaim: expected a mapping"),
    ],
)
def test_a_bad_field_is_named(spec, message):
    with pytest.raises(SpecError, match=message):
        parse_spec(spec)


FIELDS = st.sampled_from([*yaml.safe_load(EXAMPLE.read_text())["spec"], "timeout", "policy"])
SCALARS = st.none() | st.floats() | st.integers() | st.text("0123456789.%GiMmsh²٣e- ") | st.text()


@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.recursive(SCALARS, lambda inner: st.dictionaries(FIELDS, inner) | st.lists(inner)))
def test_anything_gives_a_spec_or_a_spec_error(spec):
    try:
        assert 1 <= parse_spec(spec).max_expansion <= 8
    except SpecError as error:
        assert str(error).startswith("spec")  # noqa: PT017
