"""The findings as Markdown. What a program printed stays text, inside a fence."""

import re
from collections import Counter
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from ema_lab.confirm.machine import Machine
from ema_lab.confirm.redact import redact
from ema_lab.confirm.rows import Row
from ema_node.text import escaped

_LOG_LINES = 40
_LINE_CHARS = 300
_STAND_IN = (
    "**This ran on a stand-in for the driver, not on GPUs. "
    "It confirms nothing about hardware, and no figure in it is a GPU's.**"
)

ONE_GPU = (
    "NVLink joins no two visible GPUs, so borrower and lender ran on the same GPU. That cannot "
    "show NVLink's speed, access to another GPU's memory, tensor parallelism or any gain, and a "
    "driver makes copies within one GPU in another way than between two."
)


class Status(StrEnum):
    CONFIRMED = "confirmed"
    FAILED = "failed"
    NOT_RUN = "not run"


class Finding(NamedTuple):
    status: Status
    detail: str  # what was seen, the cause, or the reason
    log: str = ""


def summary(machine: Machine, findings: Mapping[Row, Finding]) -> str:
    counts = Counter(finding.status for finding in findings.values())
    return ", ".join(f"{counts[status]} {label(machine, status)}" for status in Status)


def label(machine: Machine, status: Status) -> str:
    only_stood_in = machine.is_stand_in and status is Status.CONFIRMED
    return f"{status} on the stand-in only" if only_stood_in else status


def as_markdown(machine: Machine, findings: Mapping[Row, Finding], model: str | None) -> str:
    parts = ["# EMA's hardware report", *([_STAND_IN] if machine.is_stand_in else [])]
    parts += [] if machine.has_pair else [ONE_GPU]
    # Versions are not redacted, since one of four numbers would be taken for an address.
    facts = [*machine.describe(), f"Model     {redact(model or 'the demo model')}"]
    parts += [f"{summary(machine, findings)}.", _fenced(facts)]
    for row, (status, detail, log) in findings.items():
        parts += [f"## {row.name}: {label(machine, status)}", row.assumption]
        parts.append(_fenced(redact(detail).splitlines()[:_LOG_LINES]))
        if log.strip():
            parts += ["The end of its log:", _fenced(redact(log).splitlines()[-_LOG_LINES:])]
        if status is not Status.CONFIRMED:
            parts.append(f"By hand: {row.by_hand}")
    return "\n\n".join(parts) + "\n"


def _fenced(lines: list[str]) -> str:
    text = "\n".join(escaped(line.expandtabs()[:_LINE_CHARS]) for line in lines)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}text\n{text}\n{fence}"
