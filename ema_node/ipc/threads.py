"""The threads that EMA starts in an engine's process."""

import threading
from collections.abc import Callable


class OwnThread(threading.Thread):
    """Has a class of its own because a program's finalisers may run on it, and call the cache."""

    def __init__(self, name: str, run: Callable[[], None]) -> None:
        super().__init__(target=run, name=name, daemon=True)
