"""tools/vllm_release.py, with a made-up wheel in place of the download."""

import fcntl
from concurrent.futures import ThreadPoolExecutor

import pytest

from ema_cli.errors import BadInput, Failure
from tests.conftest import eventually
from tools import vllm_release


@pytest.fixture
def fetched(monkeypatch, tmp_path):
    def fetch(version, folder):
        fetched.append(version)
        (folder / "vllm").mkdir(parents=True)
        (folder / "vllm/gpu_kernels.so").touch()
        if version == "9.9.9":
            raise Failure("no such release")
        (info := folder / f"vllm-{version}.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.4\nVersion: {version}\n")

    fetched = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(vllm_release, "_fetch", fetch)
    monkeypatch.setattr("shutil.copy", lambda library, folder: (folder / library.name).touch())
    return fetched


def test_two_that_want_a_release_at_once_fetch_it_once(fetched, monkeypatch):
    def fetch_once_both_want_it(*args):
        eventually(lambda: len(locking) >= 2)
        fetch(*args)

    locking, flock, fetch = [], fcntl.flock, vllm_release._fetch
    monkeypatch.setattr(fcntl, "flock", lambda *args: (locking.append(args), flock(*args)))
    monkeypatch.setattr(vllm_release, "_fetch", fetch_once_both_want_it)
    with ThreadPoolExecutor() as threads:
        first, second = threads.map(vllm_release.environment, ["0.99", "0.99.0"])
    assert first == second
    folder = vllm_release.release_folder("0.99.0")
    assert fetched == ["0.99.0"]
    assert str(folder) in first["PYTHONPATH"]
    assert first["VLLM_CACHE_ROOT"].startswith(str(folder))
    about = (folder / "vllm-0.99.0.dist-info/METADATA").read_text()
    assert about == "Metadata-Version: 2.4\nVersion: 0.99.0+cpu\n"
    libraries = {library.name for library in folder.rglob("*.so")}
    assert "_C.abi3.so" in libraries
    assert "gpu_kernels.so" not in libraries


def test_a_failed_fetch_leaves_no_folder(fetched, tmp_path):
    with pytest.raises(Failure):
        vllm_release.environment("9.9.9")
    assert [path.suffix for path in (tmp_path / "ema").iterdir()] == [".lock"]


@pytest.mark.parametrize("text", ["", "35", "latest", "0.35.*", "../0.35", "0.35 --index"])
def test_a_mistyped_version_fetches_nothing(text, fetched):
    with pytest.raises(BadInput, match="not a vLLM version"):
        vllm_release.environment(text)
    assert fetched == []
