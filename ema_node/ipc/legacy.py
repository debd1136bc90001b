"""What the earlier releases need, which do not say what they understand.

`wire` adds their fields to a message as it leaves, and reads them into today's as it arrives.
So no other code knows of these fields, and nothing new is ever added here.
"""

import json
from collections.abc import Mapping
from typing import Any

from ema_node.ipc.protocol import Feature
from ema_node.spec.memory_slice import SPEC_FIELDS

Fields = dict[str, Any]

_PIECES_FORMAT = 3
# The first release refuses a spec with any other field.
_FIRST_SPEC_FIELDS = (
    "contribution",
    "maxExpansion",
    "layout",
    "layerGroupSize",
    "slabBlocks",
    "prefetch",
    "preemptionCooldown",
    "reclaim",
)


def add_old_fields(type_name: str, body: Fields) -> Fields:
    """A message's body, with the fields that those releases read."""
    if type_name == "Hello":
        has_pieces = Feature.PIECES in body["understands"]
        # The first release requires `export`, and takes None to mean that nothing is lent.
        return body | {"format": _PIECES_FORMAT if has_pieces else 1, "export": None}
    if type_name == "Welcome":
        body = body | {"pairs_ranks": Feature.RANKS in body["understands"]}
        if (spec := _parse(body["spec_json"])) is not None:
            first, added = split_spec(spec)
            body |= {"spec_json": json.dumps(first), "added_json": json.dumps(added)}
    return body


def read_old_fields(type_name: str, body: Fields) -> Fields:
    """A message's body, with whatever it says in those releases' fields put into today's."""
    if type_name == "Hello":
        has_pieces = body.get("format") == _PIECES_FORMAT
        return {"understands": [Feature.PIECES] if has_pieces else []} | body
    if type_name == "Join":
        return {"understands": []} | body
    if type_name == "Welcome":
        pairs_ranks = body.get("pairs_ranks") is True
        body = {"understands": [Feature.RANKS] if pairs_ranks else []} | body
        first, added = _parse(body.get("spec_json")), _parse(body.get("added_json"))
        if first is not None:
            body["spec_json"] = json.dumps(join_spec(first, added))
    return body


def split_spec(spec: Mapping[str, Any]) -> tuple[Fields, Fields]:
    """The first release's fields, and the later ones, which travel where it does not look."""
    first = {name: value for name, value in spec.items() if name in _FIRST_SPEC_FIELDS}
    added = {name: value for name, value in spec.items() if name not in _FIRST_SPEC_FIELDS}
    return first, added


def join_spec(first: Mapping[str, Any], added: Mapping[str, Any] | None) -> Fields:
    """The whole spec, less the fields that a still later release has added."""
    known = {name: value for name, value in (added or {}).items() if name in SPEC_FIELDS}
    return {**first, **known}


def _parse(text: object) -> Fields | None:
    """None unless it is a JSON object. Whoever uses a broken spec then says what is wrong."""
    try:
        value = json.loads(text) if isinstance(text, str) else None
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
