"""One folder on the node for each member, which is how the broker knows who is calling.

The device plugin makes the folder, has the kubelet mount it into one container, and writes
down whose that is. The broker listens inside it. Nothing that a pod says is trusted.
"""

import json
import os
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from ema_node.own_gpu import DEVICES_FILE

_OWNER_FILE = "owner.json"
_GIVEN_FILE = "given-gpus"


@dataclass(frozen=True)
class Owner:
    namespace: str
    pod: str
    gpu: str | None


def read_owner(folder: Path) -> Owner | None:
    try:
        fields = json.loads((folder / _OWNER_FILE).read_text())
        return Owner(fields["namespace"], fields["pod"], fields["gpu"])
    except (OSError, ValueError, KeyError):
        return None


class Folders:
    """The plugin's side. A folder is named after the device ID that the kubelet hands out."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def is_writable(self) -> bool:
        return os.access(self.root, os.W_OK)

    def renew(self, device_id: str, given_gpus: Sequence[str] | None = None) -> None:
        """A new folder, not an emptied one: its last pod may still run, with the old mounted."""
        folder = self.root / device_id
        self.root.chmod(0o700)
        if folder.exists():
            shutil.rmtree(folder)
        folder.mkdir()
        folder.chmod(0o755)  # a member may run as any user
        if given_gpus is not None:
            _write(folder / _GIVEN_FILE, " ".join(given_gpus))

    def given_gpus(self, device_id: str) -> list[str] | None:
        """Whose device nodes went with the folder. None if a reboot has lost the record."""
        try:
            return (self.root / device_id / _GIVEN_FILE).read_text().split()
        except FileNotFoundError:
            return None

    def assign(self, device_id: str, owner: Owner, visible_gpus: Sequence[str]) -> None:
        folder = self.root / device_id
        # A reboot empties the root, and the kubelet then reuses its answer to Allocate.
        if not folder.exists() or read_owner(folder) not in (None, owner):
            self.renew(device_id)
        # A pod that was deleted by force must not pass for a successor of the same name.
        for other in self.root.iterdir():
            former = read_owner(other) if other != folder else None
            if former and (former.namespace, former.pod) == (owner.namespace, owner.pod):
                self.renew(other.name)
        if visible_gpus:
            _write(folder / DEVICES_FILE, ",".join(visible_gpus))
        _write(folder / _OWNER_FILE, json.dumps(asdict(owner)))


def _write(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}")
    draft.write_text(text)
    draft.chmod(0o644)
    draft.replace(path)
