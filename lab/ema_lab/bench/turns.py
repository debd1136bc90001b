"""Times contenders in short turns, so that all meet the same machine.

A shared machine's speed drifts by a tenth within seconds, which is more than EMA costs.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ema_cli.process import Child
from ema_lab.clock import Clock
from ema_node.spec.messages import TICK_S

# An engine that is resumed finds its tick overdue. With a second one in the same turn, it would
# tick twice as often as it does when left to run.
TURN_S = TICK_S - 0.01


Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Contender(Generic[Result]):
    """Work that gets nowhere unless its processes run. Its clock runs only while they do."""

    processes: Sequence[Child]
    work: Callable[[Clock], Awaitable[Result]]
    clock: Clock = field(default_factory=Clock)

    def pause(self) -> None:
        for process in self.processes:
            process.pause()
        self.clock.pause()

    def resume(self) -> None:
        self.clock.resume()
        for process in self.processes:
            process.resume()


async def run_in_turns(contenders: Sequence[Contender[Result]]) -> dict[Contender[Result], Result]:
    tasks: dict[Contender[Result], asyncio.Future[Result]] = {}
    queue = deque(contenders)
    try:
        for contender in contenders:
            contender.pause()
        while queue:
            contender = queue.popleft()
            contender.resume()
            if contender not in tasks:
                tasks[contender] = asyncio.ensure_future(contender.work(contender.clock))
            await asyncio.wait([tasks[contender]], timeout=TURN_S)
            contender.pause()
            if tasks[contender].done():
                tasks[contender].result()
            else:
                queue.append(contender)
    finally:
        for task in tasks.values():
            task.cancel()
        for contender in contenders:
            contender.resume()
    return {contender: task.result() for contender, task in tasks.items()}
