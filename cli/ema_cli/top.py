"""Show what each engine on this machine owns, lends and borrows."""

import argparse
import json
import time
from collections.abc import Iterable
from pathlib import Path

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ema_cli.arguments import add_json, add_socket, socket_path
from ema_cli.errors import Failure
from ema_node.peers.broker_client import list_members
from ema_node.peers.channel import Closed
from ema_node.peers.protocol import Join, Status
from ema_node.slices.messages import ProtocolError
from ema_node.slices.quantity import format_bytes

_REFRESH_S = 0.5
_BAR_CELLS = 12  # for own memory; borrowed memory extends it
_SIZES = ("own_bytes", "used_bytes", "lent_bytes", "borrowed_bytes", "window_bytes")
LEGEND = Text.assemble(
    ("█ in use", "green"), "  ░ free  ", ("▒ lent", "yellow"), "  ", ("▓ borrowed", "cyan")
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_socket(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    socket, console = socket_path(arguments), Console()
    members = read_members(socket)
    if arguments.json:
        print(json.dumps({"members": [_as_json(member) for member in members]}, indent=2))
    elif not console.is_terminal:
        console.print(render(members))
    else:
        with Live(render(members), console=console, auto_refresh=False) as live:
            while True:
                time.sleep(_REFRESH_S)
                live.update(render(read_members(socket)), refresh=True)


def read_members(socket: Path) -> list[Join]:
    try:
        return sorted(list_members(str(socket)), key=lambda member: member.name)
    except (OSError, Closed, ProtocolError) as error:
        raise Failure(f"no broker answers at {socket} ({error}); start `ema broker`") from None


def render(members: list[Join]) -> Group:
    table = Table(box=None, pad_edge=False)
    table.add_column("engine")
    table.add_column("KV cache", min_width=2 * _BAR_CELLS, no_wrap=True)
    for heading in ("own", "in use", "lent", "borrowed"):
        table.add_column(heading, justify="right", no_wrap=True)
    for member in members:
        sizes = (format_bytes(getattr(member.status, size)) for size in _SIZES[:4])
        table.add_row(Text(member.name), _bar(member.status), *sizes)
    notes = [Text(f"{member.name}: {note}") for member in members for note in _problems(member)]
    return Group(table, LEGEND if members else Text("No engine has joined."), *notes)


def _bar(status: Status) -> Text:
    cell_bytes = max(1, status.own_bytes) / _BAR_CELLS
    lent = round(status.lent_bytes / cell_bytes)
    used = min(_BAR_CELLS - lent, round(status.used_bytes / cell_bytes))
    return Text.assemble(
        ("█" * used, "green"),
        "░" * (_BAR_CELLS - used - lent),
        ("▒" * lent, "yellow"),
        ("▓" * round(status.borrowed_bytes / cell_bytes), "cyan"),
    )


def _problems(member: Join) -> Iterable[str]:
    if member.status.reason:
        yield f"serving unshared: {member.status.reason}"
    for peer in member.status.peers:
        if peer.problem:
            yield f"not borrowing from {peer.name}: {peer.problem}"
        if peer.overdue:
            yield f"{peer.name} has not returned memory in time"


def _as_json(member: Join) -> dict[str, object]:
    return {
        "name": member.name,
        "role": member.role,
        **{size: getattr(member.status, size) for size in _SIZES},
        "peers": [peer.name for peer in member.status.peers],
        "problems": list(_problems(member)),
    }
