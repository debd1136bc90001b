"""Keeps the broker listening in each member's folder, as that member and for its slice."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ema_api.names import SOCKET_FILE, Json
from ema_deviceplugin.broker import Broker, Endpoint
from ema_deviceplugin.folders import Owner, read_owner

logger = logging.getLogger(__name__)


def slice_id(binding: Json) -> str:
    """Slices of one name in two namespaces are two slices."""
    return f"{binding['metadata']['namespace']}/{binding['spec']['slice']}"


class Endpoints:
    """Reaches each folder through a descriptor that it holds open.

    The plugin may replace a folder at any moment. By path, a socket that stands for the last
    owner could land in the next owner's folder.
    """

    def __init__(self, broker: Broker, root: Path) -> None:
        self._broker = broker
        self._root = root
        self._descriptors: dict[int, int] = {}  # by inode
        self._endpoints: dict[int, Endpoint] = {}
        self._owners: list[Owner] = []

    def problems(self) -> dict[tuple[str, str], str]:
        """By namespace and name, why a pod can have no peer until it is recreated."""
        return {(each.namespace, each.pod): each.problem for each in self._owners if each.problem}

    def update(self, bindings: Sequence[Json]) -> None:
        slices = {
            (binding["metadata"]["namespace"], member["name"]): slice_id(binding)
            for binding in bindings
            for member in binding["spec"]["members"]
        }
        present, self._owners = self._open_folders(), []
        for inode, descriptor in list(self._descriptors.items()):
            folder = Path(f"/proc/self/fd/{descriptor}")
            owner = read_owner(folder) if inode in present else None
            self._owners += [owner] if owner else []
            self._set_endpoint(inode, _endpoint(folder, owner, slices) if owner else None)
            if inode not in present:
                os.close(self._descriptors.pop(inode))

    def _open_folders(self) -> set[int]:
        present = set()
        for path in self._root.iterdir():
            with suppress(FileNotFoundError, NotADirectoryError):
                descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
                present.add(inode := os.fstat(descriptor).st_ino)
                if self._descriptors.setdefault(inode, descriptor) != descriptor:
                    os.close(descriptor)
        return present

    def _set_endpoint(self, inode: int, endpoint: Endpoint | None) -> None:
        if endpoint == self._endpoints.get(inode):
            return
        if old := self._endpoints.pop(inode, None):
            self._broker.close_endpoint(old)
        if endpoint is not None:
            try:
                # A member may run as any user. Only its own container has the folder.
                self._broker.open_endpoint(endpoint, mode=0o666)
                self._endpoints[inode] = endpoint
            except OSError as error:
                logger.warning("Cannot listen for %s: %s", endpoint.pod, error.strerror)


def _endpoint(folder: Path, owner: Owner, slices: dict[tuple[str, str], str]) -> Endpoint:
    # A pod in no binding is answered too, as the only member of a slice that does not exist.
    # That is how it learns to return its loans, even if it was dropped while we were down.
    alone = f"for pod {owner.pod} of {owner.namespace}"
    name = alone if owner.problem else slices.get((owner.namespace, owner.pod), alone)
    first = next(iter(owner.gpus), None)
    return Endpoint(folder / SOCKET_FILE, name, owner.pod, first, owner.gpus[1:], owner.namespace)
