"""The demo's live view, on standard error. Off a terminal it prints the view once a second."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.padding import Padding
from rich.text import Text

from ema_cli.top import read_members, render
from ema_deviceplugin.overview import Overview, overview
from ema_node.spec.quantity import format_bytes

_REFRESH_S = 0.4
_PLAIN_EVERY_S = 1.0


class Display:
    def __init__(self, socket: Path) -> None:
        self._socket = socket
        self._console = Console(stderr=True, highlight=False)
        self.peak_borrowed_bytes = 0

    def announce(self, message: str) -> None:
        self._console.print(Text(message, style="bold"), soft_wrap=True)

    @asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        with Live(console=self._console, auto_refresh=False, transient=True) as live:
            task = asyncio.create_task(self._follow(live))
            try:
                yield
            finally:
                task.cancel()

    async def _follow(self, live: Live) -> None:
        printed_at, printed = 0.0, ""
        shown: list[Overview] = []
        while True:
            members = read_members(self._socket)
            borrowed = (member.status.borrowed_bytes for member in members)
            self.peak_borrowed_bytes = max(self.peak_borrowed_bytes, *borrowed, 0)
            line = "; ".join(
                f"{member.name} uses {format_bytes(member.status.used_bytes)}, "
                f"borrows {format_bytes(member.status.borrowed_bytes)}"
                for member in members
            )
            if self._console.is_terminal:
                earlier, shown = shown, [overview(member) for member in members]
                live.update(Padding(render(shown, earlier), (1, 0, 0, 0)), refresh=True)
            elif line != printed and time.monotonic() > printed_at + _PLAIN_EVERY_S:
                printed_at, printed = time.monotonic(), line
                self._console.print(Text(f"   {line}"), soft_wrap=True)
            await asyncio.sleep(_REFRESH_S)
