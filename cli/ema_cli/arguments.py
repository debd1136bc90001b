"""Arguments that several commands take."""

import argparse
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ema_cli.errors import BadInput
from ema_node.runtime.settings import SOCKET_VARIABLE

_MAX_SOCKET_PATH_BYTES = 107

Value = TypeVar("Value")


def checked(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """An argument type whose ValueError reaches the user in its own words."""

    def convert(text: str) -> Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def whole_number(least: int, most: float = math.inf) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= float(text) <= most):
            span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
            raise ValueError(f"{text!r} is not a whole number {span}")
        return int(text)

    return checked(parse)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_device(parser: argparse._ActionsContainer, default: str) -> None:
    parser.add_argument(
        "--device",
        type=str.lower,
        choices=("cpu", "cuda"),
        default=default,
        help=f"host memory, or the first two visible GPUs with a link (default: {default})",
    )


def add_cluster(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--cluster", action="store_true", help="look at the current cluster of your kubeconfig"
    )


def add_socket(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--socket",
        metavar="PATH",
        help=f"the broker's socket (default: ${SOCKET_VARIABLE}, or one for this user)",
    )


def socket_path(arguments: argparse.Namespace) -> Path:
    given = arguments.socket or os.environ.get(SOCKET_VARIABLE)
    path = Path(given).absolute() if given else _private_folder() / "broker.sock"
    if len(os.fsencode(path)) > _MAX_SOCKET_PATH_BYTES:
        raise BadInput(f"a socket's path has at most {_MAX_SOCKET_PATH_BYTES} bytes: {path}")
    return path


def _private_folder() -> Path:
    """Whoever can answer at the socket can read the engines' caches."""
    folder = Path(tempfile.gettempdir()) / f"ema-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise BadInput(f"{folder} is not private to this user; remove it, or pass --socket")
    return folder
