"""Runs the commands that the checks rest on, each once and for a limited time."""

import json
import os
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ema_cli.process import Child
from ema_node.runtime.settings import SOCKET_VARIABLE

PYTHON = (sys.executable, "-m")
_MAX_LOG_BYTES = 1 << 20
_POLL_S = 0.1


class Failed(Exception):
    """A check ran, and did not confirm its assumption."""

    def __init__(self, cause: str, log: str = "") -> None:
        super().__init__(cause)
        self.log = log


class NotRun(Exception):
    """This machine lacks something that a check needs."""


class Step(NamedTuple):
    log: str  # the end of its output and errors
    problem: str | None  # unless it exited with status 0

    def require_success(self) -> "Step":
        if self.problem:
            raise Failed(self.problem, self.log)
        return self

    def result(self) -> Any:
        """The last JSON object that starts a line, as `--json` prints one among progress."""
        start = f"\n{self.log}".rfind("\n{")
        if start >= 0:
            with suppress(ValueError):
                return json.JSONDecoder().raw_decode(self.log, start)[0]
        raise Failed(self.problem or "it printed no result", self.log)


class Steps:
    def __init__(self, folder: Path, timeout_s: float | None) -> None:
        """`timeout_s`, if given, replaces each step's own limit."""
        self.folder = folder
        self._timeout_s = timeout_s
        self._done: dict[str, Step] = {}
        # With its own temporary folder a step meets no broker of the user's, and what it leaves
        # behind when it is killed is removed.
        self._environment = {k: v for k, v in os.environ.items() if k != SOCKET_VARIABLE}
        self._environment |= {"TMPDIR": str(folder), "NO_COLOR": "1", "PYTHONUNBUFFERED": "1"}

    def run(
        self, command: Sequence[str], minutes: float, variables: Mapping[str, str] | None = None
    ) -> Step:
        key = repr((command, variables))
        if key not in self._done:
            environment = self._environment | dict(variables or {})
            child = Child(command, self.folder / f"{len(self._done)}.log", environment)
            self._done[key] = _finish(child, self._timeout_s or 60 * minutes)
        return self._done[key]


def _finish(child: Child, timeout_s: float) -> Step:
    deadline = time.monotonic() + timeout_s
    try:
        while not (has_exited := child.has_exited) and time.monotonic() < deadline:
            time.sleep(_POLL_S)
    finally:
        child.stop()
    with child.log.open("rb") as file:
        file.seek(max(0, child.log.stat().st_size - _MAX_LOG_BYTES))
        log = file.read().decode(errors="replace")
    if not has_exited:
        return Step(log, f"it was stopped after {timeout_s:g} s; --timeout allows longer")
    return Step(log, f"{child.last_words()} (exit status {child.status})" if child.status else None)
