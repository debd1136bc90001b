"""Stand-in GPUs for the node: their driver, their device nodes and NVIDIA's device plugin."""

import asyncio
import os
import shutil
import stat
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from ema_deviceplugin.plugin.kubelet_api import messages
from ema_deviceplugin.plugin.registration import DevicePlugin
from tests.cluster.harness import images
from tests.cluster.harness.shell import ROOT, STATE
from tests.cuda.standin.build import NODES, build

RESOURCE = "nvidia.com/gpu"
UUIDS = [f"GPU-{0xA0 + index:02x}000000-0000-0000-0000-000000000000" for index in range(8)]
DRIVER_ROOT = STATE / "driver"
# The images with the driver's libraries in them, as NVIDIA's runtime would make them.
EMA_IMAGE = {"repository": images.EMA_REPOSITORY, "tag": "gpus"}
ENGINE_IMAGE = "localhost/engine:gpus"


class NvidiaPlugin(DevicePlugin):
    def health(self):
        return dict.fromkeys(UUIDS, True)

    def allocate(self, device_ids):
        node = f"/dev/nvidia{len(UUIDS) - 1 - UUIDS.index(device_ids[0])}"
        return messages.Allocation(
            envs=[messages.Variable(name="NVIDIA_VISIBLE_DEVICES", value=device_ids[0])],
            devices=[
                messages.DeviceNode(
                    container_path=node, host_path=f"{DRIVER_ROOT}{node}", permissions="rw"
                )
            ],
        )

    async def pre_start(self, device_ids):
        pass


def set_lost(*uuids):
    """The node is a DGX A100 on which these GPUs do not answer."""
    lines = [
        "lost" if u in uuids else line for u, line in zip(UUIDS, NODES["dgx-a100"], strict=True)
    ]
    (images.GPU_FOLDER / "draft").write_text("\n".join(lines))
    (images.GPU_FOLDER / "draft").replace(images.GPU_FOLDER / "node")


@contextmanager
def installed():
    set_lost()
    (DRIVER_ROOT / "dev").mkdir(parents=True)
    for minor in range(len(UUIDS)):  # each is another name for /dev/null
        os.mknod(DRIVER_ROOT / f"dev/nvidia{minor}", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    root = STATE / "driver-layer"
    shutil.copytree(build(), root / "driver/lib")
    shutil.copytree(ROOT / "tests/cuda/standin", root / "driver/tests/cuda/standin")
    (root / "driver/lib").chmod(0o755)
    variables = ("--env=LD_LIBRARY_PATH=/driver/lib", "--env=STANDIN_NODE=/mnt/gpus/node")
    images.derive(images.EMA, "{repository}:{tag}".format(**EMA_IMAGE), root, *variables)
    images.derive(images.VLLM, ENGINE_IMAGE, root, *variables)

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
