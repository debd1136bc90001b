"""Sizes and durations, spelled as in Kubernetes manifests."""

import re
from decimal import Decimal

_NUMBER = r"[0-9]{1,18}(?:\.[0-9]{1,9})?"
_BYTES_PER_UNIT = {
    "": 1,
    **{unit: 1000**power for power, unit in enumerate("kmgt", 1)},
    **{unit + "i": 1024**power for power, unit in enumerate("kmgt", 1)},
}
_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
_DURATION_PART = rf"({_NUMBER})(ms|s|m|h)"


def parse_bytes(text: str) -> int:
    """Read a size such as `4Gi`, `500M` or `1.5 GiB`."""
    match = re.fullmatch(rf"({_NUMBER}) ?([kmgt]i?|)b?", text.strip().lower())
    if match is None:
        raise ValueError(f"{text!r} is not a size such as 512Mi or 4Gi")
    return int(Decimal(match[1]) * _BYTES_PER_UNIT[match[2]])


def parse_percent(text: str) -> float:
    """Read a share such as `25%`, as a fraction of one."""
    match = re.fullmatch(rf"({_NUMBER}) ?%", text.strip())
    if match is None or float(match[1]) > 100:
        raise ValueError(f"{text!r} is not a percentage from 0% to 100%")
    return float(match[1]) / 100


def parse_seconds(text: str) -> float:
    """Read a duration such as `500ms`, `30s` or `1m30s`."""
    compact = text.replace(" ", "").lower()
    if re.fullmatch(f"(?:{_DURATION_PART}){{1,4}}", compact) is None:
        raise ValueError(f"{text!r} is not a duration such as 500ms, 30s or 1m30s")
    parts = re.findall(_DURATION_PART, compact)
    return sum(float(number) * _SECONDS_PER_UNIT[unit] for number, unit in parts)


def format_bytes(num_bytes: float) -> str:
    """Spell a size for people, in binary units."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if num_bytes < 1024:
            return f"{num_bytes:.0f} B" if unit == "B" else f"{num_bytes:.1f} {unit}"
        num_bytes /= 1024
    return f"{num_bytes:.1f} TiB"
