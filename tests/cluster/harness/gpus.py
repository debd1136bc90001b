"""Stand-in GPUs for the node: their driver, their device nodes and NVIDIA's device plugin."""

import asyncio
import os
import shutil
import stat
import threading
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from ema_deviceplugin.plugin.kubelet_api import messages
from ema_deviceplugin.plugin.registration import DevicePlugin
from tests.cluster.harness import images, toys
from tests.cluster.harness.shell import ROOT, STATE
from tests.cuda.standin.build import NODES, build

RESOURCE = "nvidia.com/gpu"
UUIDS = [f"GPU-{0xA0 + index:02x}000000-0000-0000-0000-000000000000" for index in range(8)]
DRIVER_ROOT = STATE / "driver"
# The images with the driver's libraries in them, as NVIDIA's runtime would make them.
EMA_IMAGE = {"repository": images.EMA_REPOSITORY, "tag": "gpus"}
ENGINE_IMAGE = "localhost/engine:gpus"
# Its own PYTHONPATH brings a `sitecustomize`, which gives the toy engine the stand-in's back end.
TOY_IMAGE, TOY_PATH = "localhost/toy:gpus", "/driver/tests/cuda/standin/inject:/driver"
VALUES = {"backend": "cuda", "image": EMA_IMAGE, "gpu": {"driverRoot": str(DRIVER_ROOT)}}
# Set aside for local use, so no driver has it. The containers' device cgroups still apply.
MAJOR = 60


class NvidiaPlugin(DevicePlugin):
    def health(self):
        return dict.fromkeys(UUIDS, True)

    async def allocate(self, device_ids):
        allocation = messages.Allocation()
        allocation.envs.add(name="NVIDIA_VISIBLE_DEVICES", value=",".join(sorted(device_ids)))
        for uuid in device_ids:
            node = f"/dev/nvidia{len(UUIDS) - 1 - UUIDS.index(uuid)}"
            allocation.devices.add(
                container_path=node, host_path=f"{DRIVER_ROOT}{node}", permissions="rw"
            )
        return allocation

    async def pre_start(self, device_ids):
        pass


def set_lost(*uuids):
    """The node is a DGX A100 on which these GPUs do not answer."""
    lines = [
        "lost" if u in uuids else line for u, line in zip(UUIDS, NODES["dgx-a100"], strict=True)
    ]
    (images.GPU_FOLDER / "draft").write_text("\n".join(lines))
    (images.GPU_FOLDER / "draft").replace(images.GPU_FOLDER / "node")


def toy_pod(name, count=1, **options):
    """A toy engine on the first of its GPUs."""
    env = [{"name": "TOY_DEVICE", "value": "cuda:0"}, *options.pop("env", ())]
    return toys.toy_pod(name, env=env, **({"image": TOY_IMAGE} | limit(count) | options))


def limit(count=1):
    return {"resources": {"limits": {RESOURCE: count}}}


def add_driver(base, name, *settings):
    """For EMA's own images, which see every GPU."""
    variables = ("--env=LD_LIBRARY_PATH=/driver/lib", "--env=STANDIN_NODE=/mnt/gpus/node")
    images.derive(base, name, STATE / "driver-layer", *variables, *settings)


@cache
def _build():
    (DRIVER_ROOT / "dev").mkdir(parents=True)
    for minor in range(len(UUIDS)):
        os.mknod(DRIVER_ROOT / f"dev/nvidia{minor}", stat.S_IFCHR | 0o666, os.makedev(MAJOR, minor))
    root = STATE / "driver-layer"
    shutil.copytree(build(), root / "driver/lib")
    shutil.copytree(ROOT / "tests/cuda/standin", root / "driver/tests/cuda/standin")
    shutil.copy(ROOT / "tests/cuda/look.py", root / "driver")
    (root / "driver/lib").chmod(0o755)
    add_driver(images.EMA, images.name_of(EMA_IMAGE))
    # An engine has the GPUs whose device nodes it can open.
    add_driver(images.VLLM, ENGINE_IMAGE, "--env=STANDIN_DEV=/dev", f"--env=STANDIN_MAJOR={MAJOR}")
    images.derive(ENGINE_IMAGE, TOY_IMAGE, None, f"--env=PYTHONPATH={TOY_PATH}")


@contextmanager
def installed():
    set_lost()
    _build()
    loop = asyncio.new_event_loop()
    task = loop.create_task(NvidiaPlugin(RESOURCE, Path("/var/lib/kubelet/device-plugins")).run())

    def serve():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
