"""Fetches packages that only some tests need, into a folder and not into the environment."""

import subprocess
import sys
from pathlib import Path

from ema_cli.errors import Failure
from ema_cli.progress import say

_ROOT = Path(__file__).resolve().parents[1]
_UV = _ROOT / ".tools/uv/bin/uv"
REQUIREMENTS = _ROOT / "requirements"


def install_into(folder: Path, what: str, *requirements: str) -> None:
    """Wheels only, and without their dependencies."""
    say(f"Fetching {what} (first run only)")
    command = [str(_UV), "pip", "install", "--quiet", "--python", sys.executable]
    command += ["--no-cache", "--no-deps", "--only-binary", ":all:", "--target", str(folder)]
    result = subprocess.run([*command, *requirements], capture_output=True, text=True)
    if result.returncode:
        raise Failure(f"could not fetch {what}: {result.stderr.strip()}")
