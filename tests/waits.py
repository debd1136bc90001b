"""Removes one wait from the streaming code, so that a test can show that it would be missed."""

import ast
import sys
from pathlib import Path

from ema_node import streaming

WAITS = [
    (path, node.lineno)
    for path in sorted(Path(streaming.__file__).parent.glob("*.py"))
    if path.name != "probe.py"  # its wait is what it times, and guards no data
    for node in ast.walk(ast.parse(path.read_text()))
    if isinstance(node, ast.Call)
    if getattr(node.func, "attr", "") in ("wait", "synchronize", "wait_for_copies")
]


def remove_wait(monkeypatch, path, line, methods):
    """Make a back end's ways to wait, each a class and a name, do nothing when called from here."""
    caller = str(path), line

    def unless_from_there(stock):
        def wait(*arguments):
            frame = sys._getframe()
            while frame := frame.f_back:
                if frame.f_code.co_filename == caller[0] and frame.f_lineno == caller[1]:
                    return
            stock(*arguments)

        return wait

    for owner, name in methods:
        monkeypatch.setattr(owner, name, unless_from_there(getattr(owner, name)))
