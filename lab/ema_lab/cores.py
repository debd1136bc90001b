"""Moves running processes between the CPU's cores."""

import os
from contextlib import suppress
from pathlib import Path


def move_group(group: int, cores: set[int]) -> None:
    """Confine every thread of a process group to these cores.

    A thread inherits its creator's cores, so this repeats until it finds none left to move.
    """
    has_moved = True
    while has_moved:
        has_moved = False
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # it has ended
                if os.getpgid(int(process.name)) == group:
                    has_moved |= _move_threads(process, cores)


def _move_threads(process: Path, cores: set[int]) -> bool:
    has_moved = False
    for thread in map(int, os.listdir(process / "task")):
        with suppress(ProcessLookupError):
            before = os.sched_getaffinity(thread)
            os.sched_setaffinity(thread, cores)
            has_moved |= os.sched_getaffinity(thread) != before
    return has_moved
