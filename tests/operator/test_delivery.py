"""The delivered folder, as a Python with no EMA of its own meets it."""

import subprocess
import sys

import pytest

from ema_node.own_gpu import DEVICES_FILE
from ema_operator.deliver import deliver

SHOW_GPUS = "import os; print(os.environ['CUDA_VISIBLE_DEVICES'])"


@pytest.fixture
def library(tmp_path):
    folder = tmp_path / "library"
    folder.mkdir()
    deliver(folder)
    return folder


@pytest.fixture
def member_env(tmp_path, library):
    (tmp_path / DEVICES_FILE).write_text("GPU-own,GPU-peer")
    socket = str(tmp_path / "broker.sock")
    return {"PYTHONPATH": str(library), "EMA_SOCKET": socket, "CUDA_VISIBLE_DEVICES": ""}


def python(code, env):
    command = [sys._base_executable, "-c", code]
    result = subprocess.run(command, env=env, cwd="/", capture_output=True, text=True, check=True)
    assert result.stderr == ""
    return result.stdout.strip()


def test_vllm_would_find_the_plugin_even_after_a_second_delivery(library):
    deliver(library)
    code = (
        "from importlib.metadata import entry_points\n"
        "print(entry_points(group='vllm.general_plugins')['ema'].load().__code__.co_filename)"
    )
    assert python(code, {"PYTHONPATH": str(library)}).startswith(str(library))


@pytest.mark.parametrize("value", ["", "0", "GPU-peer"])
def test_own_gpu_comes_first_before_any_of_the_programs_code(member_env, value):
    assert python(SHOW_GPUS, member_env | {"CUDA_VISIBLE_DEVICES": value}) == "GPU-own,GPU-peer"


def test_gpus_stay_hidden_if_the_plugin_left_no_list(member_env, tmp_path):
    (tmp_path / DEVICES_FILE).unlink()
    assert python(SHOW_GPUS, member_env) == ""


def test_images_own_sitecustomize_still_runs_and_after_ours(member_env, tmp_path):
    (tmp_path / "image").mkdir()
    (tmp_path / "image/sitecustomize.py").write_text(SHOW_GPUS)
    member_env["PYTHONPATH"] += f":{tmp_path}/image"
    assert python("pass", member_env) == "GPU-own,GPU-peer"
