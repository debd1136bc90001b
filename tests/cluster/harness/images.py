"""The images of the test cluster. Nothing is pulled.

A stand-in for `python:slim` is put together from this machine's Python, and the
project's real Dockerfile is built on top of it. The stand-in for vLLM's image has real
vLLM and a real model, which are too large to copy: it holds links into two mounts.
"""

import re
import shutil
import sys
import sysconfig
from functools import cache
from pathlib import Path
from shlex import join

from ema_lab.model import demo_model_folder
from ema_lab.vllm_name import add_vllm_name
from tests import released
from tests.cluster.harness.shell import ROOT, STATE, run

BASE = "localhost/python:test"
EMA_REPOSITORY, EMA_TAG = "localhost/ema", "test"
EMA = f"{EMA_REPOSITORY}:{EMA_TAG}"
# The names in examples/vllm-cpu.yaml, so that it can be applied as it is.
VLLM = "vllm/vllm-openai-cpu:v0.32.0"
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
GPU_FOLDER = STATE / "gpus"
BUILDAH = ("buildah", "--storage-driver=overlay", f"--root={STATE}/images", "--runroot=/run/images")
OFFLINE = (
    *("--pull-never", "--isolation=chroot", f"--build-arg=PYTHON_IMAGE={BASE}"),
    f"--volume={ROOT}/.tools/wheels:/wheels:ro",
)

PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
PROGRAMS = ("sh", "sleep", "cat", "ls", "rm", "env", "uname", "lscpu")
# What wheels expect of a system: the manylinux set, and libnuma for vLLM.
LIBRARIES = r"lib(dl|rt|util|pthread|m|z|gcc_s|gomp|stdc\+\+|numa|resolv)\.so\.\d+"


def build_and_load():
    _build_base()
    run("make", "image", f"IMAGE={EMA}", f"DOCKER={join(BUILDAH)}", f"ARGS={join(OFFLINE)}")
    _load(BASE)
    _load(EMA)
    _build_vllm()


@cache
def build_released(commit):
    """A release's image, from its own Dockerfile. Returns the chart's `image` values."""
    image = {"repository": EMA_REPOSITORY, "tag": commit}
    _buildah("build", f"--tag={name_of(image)}", *OFFLINE, released.checkout(commit))
    _load(name_of(image))
    return image


def name_of(image):
    """The full name of the image that the chart's `image` values describe."""
    return "{repository}:{tag}".format(**image)


def shared_mounts():
    """For every container. They are on no path, so only an image that points to them uses them."""
    GPU_FOLDER.mkdir()
    sources = {
        "/mnt/packages": sysconfig.get_path("purelib"),
        "/mnt/model": demo_model_folder(),
        "/mnt/gpus": GPU_FOLDER,
    }
    return [
        {"type": "bind", "source": str(source), "destination": target, "options": ["rbind", "ro"]}
        for target, source in sources.items()
    ]


def derive(base, name, folder, *settings):
    """Add a folder's content and `buildah config` settings to an image, and load the result."""
    container = _buildah("from", "--pull-never", base)
    if folder:
        _buildah("copy", container, folder, "/")
    if settings:
        _buildah("config", *settings, container)
    _buildah("commit", "--rm", container, name)
    _load(name)


def copy_libraries_of(programs, root):
    for path in map(Path, set(re.findall(r"(/\S+) \(0x", run("ldd", *programs).stdout))):
        _copy(path, root / path.relative_to("/"))


def _build_base():
    root = STATE / "base"
    library = root / "usr/local/lib" / PYTHON
    unneeded = ("site-packages", "test", "config-*", "idlelib", "*.opt-?.pyc", "EXTERNALLY-*")
    shutil.copytree(sysconfig.get_path("stdlib"), library, ignore=shutil.ignore_patterns(*unneeded))
    (library / "site-packages").mkdir()

    python = Path(sys.executable).resolve()
    programs = [Path(shutil.which(name)) for name in PROGRAMS]
    cached = run("ldconfig", "-p").stdout
    libraries = [Path(match[1]) for match in re.findall(rf"\s{LIBRARIES} .*64.* => (\S+)", cached)]
    for path in libraries:
        _copy(path, root / path.relative_to("/"))
    copy_libraries_of([python, *programs, *libraries, *library.glob("lib-dynload/*.so")], root)
    for program in programs:
        _copy(program, root / "bin" / program.name)
    _copy(python, root / "usr/local/bin" / PYTHON)
    for alias in ("python", "python3"):
        (root / "usr/local/bin" / alias).symlink_to(PYTHON)
    (root / "etc").mkdir(exist_ok=True)
    (root / "etc/passwd").write_text("root:x:0:0:root:/root:/bin/sh\n")
    (root / "tmp").mkdir()
    (root / "tmp").chmod(0o1777)

    container = _buildah("from", "scratch")
    _buildah("copy", container, root, "/")
    _buildah(
        *("config", "--cmd=sleep infinity", "--env=PATH=/usr/local/bin:/bin"),
        *("--env=PIP_NO_INDEX=1", "--env=PIP_FIND_LINKS=/wheels", container),
    )
    _buildah("commit", "--rm", container, BASE)


def _build_vllm():
    root = STATE / "vllm"
    packages = root / "usr/local/lib" / PYTHON / "site-packages"
    packages.mkdir(parents=True)
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if "ema_kv" not in path.name:
            (packages / path.name).symlink_to(f"/mnt/packages/{path.name}")
    add_vllm_name(packages)
    (root / "app" / MODEL).parent.mkdir(parents=True)
    (root / "app" / MODEL).symlink_to("/mnt/model")
    shutil.copy(ROOT / "tests/cluster/toy_engine.py", root / "app")
    variables = [
        "HF_HUB_OFFLINE=1",
        "VLLM_NO_USAGE_STATS=1",
        "VLLM_HOST_IP=127.0.0.1",
        "GLOO_SOCKET_IFNAME=lo",
        # Even in eager mode vLLM compiles a few functions, and this image has no compiler.
        "TORCHDYNAMO_DISABLE=1",
    ]
    serve = '["python", "-m", "vllm.entrypoints.cli.main", "serve"]'
    settings = ["--workingdir=/app", f"--entrypoint={serve}", "--cmd="]
    derive(BASE, VLLM, root, *settings, *(f"--env={variable}" for variable in variables))


def _copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, target)


def _buildah(*arguments):
    return run(*BUILDAH, *arguments).stdout.strip()


def _load(name):
    archive = STATE / "image.tar"
    _buildah("push", "--quiet", name, f"docker-archive:{archive}:{name}")
    run("ctr", "--namespace=k8s.io", "images", "import", archive)
    archive.unlink()
