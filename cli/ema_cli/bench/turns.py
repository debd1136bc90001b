"""Times rivals in short turns, so that all meet the same machine.

A shared machine's speed drifts by a tenth within seconds, which is more than EMA costs.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from ema_cli.lab.process import Child
from ema_node.slices.member import TICK_S

# An engine that is resumed finds its tick overdue. With a second one in the same turn, it would
# tick twice as often as it does when left to run.
TURN_S = TICK_S - 0.01


@dataclass(frozen=True, eq=False)
class Rival:
    """Work that gets nowhere unless its processes run."""

    processes: Sequence[Child]
    work: Callable[[], Awaitable[object]]

    def pause(self) -> None:
        for process in self.processes:
            process.pause()

    def resume(self) -> None:
        for process in self.processes:
            process.resume()


async def time_in_turns(rivals: Sequence[Rival]) -> dict[Rival, float]:
    """How long each one's work takes, by a clock that runs only during its own turns."""
    seconds = dict.fromkeys(rivals, 0.0)
    tasks: dict[Rival, asyncio.Future[object]] = {}
    queue = deque(rivals)
    try:
        for rival in rivals:
            rival.pause()
        while queue:
            rival, started = queue.popleft(), time.perf_counter()
            rival.resume()
            if rival not in tasks:
                tasks[rival] = asyncio.ensure_future(rival.work())
            await asyncio.wait([tasks[rival]], timeout=TURN_S)
            rival.pause()
            seconds[rival] += time.perf_counter() - started
            if tasks[rival].done():
                tasks[rival].result()
            else:
                queue.append(rival)
    finally:
        for task in tasks.values():
            task.cancel()
        for rival in rivals:
            rival.resume()
    return seconds
