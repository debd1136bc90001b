"""Introduce the engines on this machine to each other.

Runs until it is stopped. SIGHUP makes it read the MemorySlice again.
"""

import argparse
import fcntl
import logging
import signal
from pathlib import Path
from typing import IO

from ema_cli.arguments import add_socket, socket_path
from ema_cli.errors import BadInput, Failure
from ema_cli.manifest import read_manifest
from ema_deviceplugin.broker import Broker, Endpoint, Router, kill_member
from ema_deviceplugin.gpus import NodeGpus

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-f", "--file", type=Path, help="a MemorySlice manifest (default: every default)"
    )
    add_socket(parser)


def run(arguments: argparse.Namespace) -> None:
    serve(arguments, NodeGpus().route_afresh)


def serve(arguments: argparse.Namespace, route: Router) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    manifest = read_manifest(arguments.file)
    path = socket_path(arguments)
    broker = Broker(route, evict=kill_member)
    broker.set_slice(manifest.name, manifest.spec)

    hang_ups: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _: hang_ups.append(number))
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, lambda *_: broker.stop())

    def reload_if_asked() -> None:
        if hang_ups and arguments.file:
            hang_ups.clear()
            try:
                broker.set_slice(manifest.name, read_manifest(arguments.file).spec)
                logger.info("read %s again", arguments.file)
            except BadInput as error:
                logger.error("keeping the spec as it was: %s", error)

    try:
        lock = _lock(path)
        broker.open_endpoint(Endpoint(path, manifest.name))
    except OSError as error:
        raise BadInput(f"cannot listen at {path}: {error.strerror}") from None
    with lock:
        logger.info("serving slice %s at %s", manifest.name, path)
        broker.run(reload_if_asked)


def _lock(socket: Path) -> IO[str]:
    """A killed broker leaves its socket behind; the lock tells that from a live one."""
    lock = socket.with_name(socket.name + ".lock").open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise Failure(f"another broker is serving {socket}") from None
    return lock
