"""The init container: fills a folder that a stock vLLM image then has on its PYTHONPATH."""

import importlib.metadata
import shutil
import sys
from pathlib import Path

import ema_node

_PLUGINS = "vllm.general_plugins"


def deliver(folder: Path) -> None:
    """Safe to repeat, as the kubelet does when it makes the pod's sandbox anew."""
    package = Path(ema_node.__file__).parent
    # The engine's Python may be another version than ours.
    sources_only = shutil.ignore_patterns("__pycache__")
    shutil.copytree(package, folder / package.name, ignore=sources_only, dirs_exist_ok=True)
    shutil.copy(package / "own_gpu.py", folder / "sitecustomize.py")

    # vLLM finds plugins by entry point, and Python looks for those along the whole path.
    installed = importlib.metadata.distribution("ema-kv")
    plugins = installed.entry_points.select(group=_PLUGINS)
    info = folder / f"ema_kv-{installed.version}.dist-info"
    info.mkdir(exist_ok=True)
    (info / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: {installed.name}\nVersion: {installed.version}\n"
    )
    (info / "entry_points.txt").write_text(
        f"[{_PLUGINS}]\n" + "".join(f"{plugin.name} = {plugin.value}\n" for plugin in plugins)
    )


if __name__ == "__main__":
    deliver(Path(sys.argv[1]))
