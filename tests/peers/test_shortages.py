"""Running out of mappings is an error that passes, and leaves nothing mapped."""

import ctypes
import errno
from pathlib import Path
from types import SimpleNamespace

import pytest

from ema_node.memory import host
from ema_node.memory.backend import BackendError
from ema_node.memory.region import Region
from tests.peers.caches import overload


def refuse(*_):
    ctypes.set_errno(errno.ENOMEM)
    return host._MAP_FAILED


def test_a_region_closes_after_a_failed_mapping(monkeypatch):
    backend = host.HostBackend()
    region, handle = Region(backend, 2 * 4096), backend.create(4096)
    region.map(0, 4096, handle)
    assert f"\n{region.address:x}-" in Path("/proc/self/maps").read_text()
    monkeypatch.setattr(host, "_libc", SimpleNamespace(mmap=refuse, munmap=host._libc.munmap))
    with pytest.raises(BackendError, match="cannot map 4096 bytes"):
        region.map(4096, 4096, handle)
    backend.release(handle)
    region.close()
    lines = Path("/proc/self/maps").read_text().splitlines()
    assert not any(line.startswith(f"{region.address:x}-") and "ema-kv" in line for line in lines)


def test_a_peer_that_could_not_be_mapped_for_want_of_memory_is_tried_again(
    broker, join, monkeypatch
):
    def import_fd(region, *arguments, stock=Region.import_fd):
        with monkeypatch.context() as patch:
            if not failed:
                failed.append(True)
                patch.setattr(host._libc, "mmap", refuse)
            stock(region, *arguments)

    failed = []
    monkeypatch.setattr(Region, "import_fd", import_fd)
    join("lender", role="lend")
    overload(join("borrower", role="borrow"))
    assert failed
