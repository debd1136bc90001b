"""Builds the stand-in libraries, and describes nodes for them to pretend to be."""

import hashlib
import os
import subprocess
import tempfile
from contextlib import suppress
from importlib import metadata
from itertools import combinations
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
LIBRARIES = {"libcuda.so.1": "cuda_*.cpp", "libnvidia-ml.so.1": "nvml.cpp"}


def mesh(num_gpus, links_by_pair):
    """One line for each GPU. A link that is down comes first, so the active ones start late."""
    links = [["-"] for _ in range(num_gpus)]
    for (first, second), count in links_by_pair.items():
        links[first] += [second] * count
        links[second] += [first] * count
    return [" ".join(map(str, ["ok", *each])) for each in links]


def _pairs(text, count):
    return {(int(pair[0]), int(pair[2])): count for pair in text.split()}


DGX1_LINKS = _pairs("0-3 0-4 1-2 1-5 2-3 4-7 5-6 6-7", 2) | _pairs(
    "0-1 0-2 1-3 2-6 3-7 4-5 4-6 5-7", 1
)
NODES = {
    "dgx1-v100": mesh(8, DGX1_LINKS),
    "a100-mesh": mesh(4, dict.fromkeys(combinations(range(4), 2), 4)),
    "dgx-a100": ["ok" + " s s s s -" * 3] * 8,
    "hgx-h100": ["ok" + " s" * 18] * 8,
    "a100-bridged": mesh(4, {(0, 1): 12, (2, 3): 12}),
    "pcie": ["ok"] * 2,
    "one": ["ok"],
}
# The conformance suite's memory grows with the mapping unit, so this makes it 32 times cheaper.
SMALL_UNIT = {"STANDIN_UNIT": str(64 << 10)}


def build():
    """The folder that holds both libraries, built if their sources have changed."""
    sources = sorted([*HERE.glob("*.cpp"), *HERE.glob("*.h")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    folder = ROOT / "build" / f"standin-{digest}"
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        header = next(f for f in metadata.files("nvidia-cuda-runtime") if f.name == "cuda.h")
        scratch = Path(tempfile.mkdtemp(dir=folder.parent))
        for name, pattern in LIBRARIES.items():
            flags = [
                "-std=c++20",
                "-O1",
                "-Wall",
                "-Werror",
                "-shared",
                "-fPIC",
                f"-Wl,-soname,{name}",
            ]
            include = ["-isystem", header.locate().parent]
            subprocess.run(
                ["g++", *flags, *include, *HERE.glob(pattern), "-o", scratch / name], check=True
            )
        with suppress(OSError):  # another process has built it meanwhile
            scratch.rename(folder)
    return folder


def environment(folder, node=NODES["a100-mesh"], **variables):
    """For a process that is to see these GPUs. The node's description goes into `folder`."""
    (folder / "node").write_text("".join(f"{line}\n" for line in node))
    inherited = {k: v for k, v in os.environ.items() if k != "CUDA_VISIBLE_DEVICES"}
    return inherited | {
        "LD_LIBRARY_PATH": str(build()),
        "PYTHONPATH": f"{HERE / 'inject'}:{ROOT}",
        "STANDIN_NODE": str(folder / "node"),
        **variables,
    }
