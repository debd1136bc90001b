"""The lab in which the demo and the benchmarks run: its slice, its devices and its waits."""

import argparse
import asyncio
import os
import signal
import sys
from itertools import chain, repeat

import pytest
from aiohttp import test_utils, web

from ema_cli.manifest import read_manifest
from ema_cli.process import Child
from ema_lab import options
from ema_lab.devices import Device, find_devices, quickest_cpu_dtype
from ema_lab.lab import Engine, Lab
from ema_lab.model import Model
from ema_lab.scenario import BLOCK_TOKENS
from ema_node.ipc.protocol import Status
from ema_node.runtime.broker_client import fetch_spec
from ema_node.spec.memory_slice import parse_spec
from tests.conftest import eventually


def spec_in_force(fields):
    with Lab(None, fields) as lab:
        return parse_spec(read_manifest(lab.folder / "slice.json").spec)


def test_a_borrower_is_not_evicted_for_a_slow_cpu_step():
    spec = spec_in_force({"maxExpansion": 1.5})
    assert (spec.reclaim_timeout_s, spec.max_expansion) == (300, 1.5)


def test_a_given_timeout_stands():
    assert spec_in_force({"reclaim": {"timeout": "2s"}}).reclaim_timeout_s == 2


@pytest.mark.parametrize(
    ("flags", "dtype", "value_bytes"),
    [
        ("avx2 f16c", "float32", 4),
        ("avx512f avx512_vnni", "float32", 4),
        ("avx512f avx512_bf16", "bfloat16", 2),
    ],
)
def test_the_lab_uses_bfloat16_only_on_a_cpu_that_has_it(tmp_path, flags, dtype, value_bytes):
    (cpu_info := tmp_path / "cpuinfo").write_text(f"flags\t\t: {flags}\n")
    for device in find_devices("cpu", quickest_cpu_dtype(cpu_info)):
        assert (device.vllm_arguments[:2], device.value_bytes) == (("--dtype", dtype), value_bytes)


def test_a_loan_is_seen_whole_when_the_lender_reports_later_than_the_borrower():
    reports = {
        "borrower": chain([Status()], repeat(Status(fetched_bytes=1))),
        "lender": chain([Status()] * 3, repeat(Status(lent_bytes=4096))),
    }
    lab = Lab(None)
    lab.status = lambda engine: next(reports[engine.name])

    async def lent_bytes():
        engines = (Engine(name, "", None) for name in reports)
        return await lab.wait_until_streaming(*engines, unless=asyncio.Future())

    assert asyncio.run(lent_bytes()) == 4096


@pytest.mark.parametrize(
    ("quickest", "flags", "dtype", "value_bytes"),
    [
        ("float32", [], "float32", 4),
        ("bfloat16", ["--dtype", "float32", "--seed", "1"], "float32", 4),
        ("float32", ["--dtype=half"], "half", 2),
    ],
)
def test_a_command_runs_in_the_quickest_dtype_unless_another_is_asked_for(
    monkeypatch, quickest, flags, dtype, value_bytes
):
    monkeypatch.setattr(options, "quickest_cpu_dtype", lambda: quickest)
    monkeypatch.setattr(options, "check_build", lambda _: None)
    monkeypatch.setattr(options, "load_model", lambda _: Model("one value a token", 1, 2, 100))
    lab = options.open_lab(argparse.Namespace(device="cpu", model=None, vllm_args=flags))
    assert (lab.dtype, lab.block_bytes) == (dtype, value_bytes * BLOCK_TOKENS)


def settled(reports, steps, running):
    """Which of these reports the lab takes, when vLLM's metrics give these counts."""

    async def metrics(_):
        return web.Response(
            text=f'vllm:iteration_tokens_total_count{{engine="0"}} {steps}.0\n'
            f'vllm:num_requests_running{{engine="0"}} {running}.0\n'
        )

    async def run():
        lab, app, remaining = Lab(None), web.Application(), iter(reports)
        lab.status = lambda _: next(remaining)
        app.router.add_get("/metrics", metrics)
        async with test_utils.TestServer(app) as server:
            return await lab.settled_status(Engine("late", f"http://127.0.0.1:{server.port}", None))

    return reports.index(asyncio.run(run()))


def test_a_settled_status_covers_the_last_step_however_late_it_is_reported():
    reports = [
        Status(own_bytes=8, steps=3),  # from before the load
        Status(own_bytes=8, steps=9, used_bytes=4),
        Status(own_bytes=8, steps=10, used_bytes=4),
        Status(own_bytes=8, steps=10),
    ]
    assert settled(reports, steps=10, running=0) == 3
    assert settled(reports, steps=10, running=1) == 2


def test_a_settled_status_is_never_that_of_an_engine_that_has_yet_to_join():
    assert settled([Status(), Status(own_bytes=8)], steps=0, running=0) == 1
    assert settled([Status(), Status(reason="it runs as stock")], steps=10, running=0) == 1


def test_a_change_of_spec_waits_for_a_broker_that_is_slow_to_start_and_to_read_it(monkeypatch):
    held, kill = [], os.kill

    async def change(lab):
        changing = asyncio.create_task(lab.change_spec({"maxExpansion": 1.5}))
        await lab.wait_for(lambda: held, "the signal")
        assert fetch_spec(str(lab.socket)).reclaim_timeout_s == 300  # so the broker has started
        assert not changing.done()
        kill(lab.broker.pid, signal.SIGHUP)
        await changing
        return fetch_spec(str(lab.socket))

    with Lab(None) as lab:
        monkeypatch.setattr(os, "kill", lambda *call: held.append(call))
        assert asyncio.run(change(lab)).max_expansion == 1.5
        assert held == [(lab.broker.pid, signal.SIGHUP)]


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs two cores")
def test_what_an_engine_starts_while_it_shares_cores_goes_back_to_its_own_core(tmp_path):
    first, second = sorted(os.sched_getaffinity(0))[:2]
    lab = Lab(None, devices=tuple(Device("cpu", {}, (), {core}) for core in (first, second)))
    os.mkfifo(go := tmp_path / "go")
    script = f"""
import subprocess, threading, time
open({str(go)!r}).read()
(thread := threading.Thread(target=time.sleep, args=[600])).start()
print(thread.native_id, subprocess.Popen(["sleep", "600"]).pid, flush=True)
"""
    child = Child([sys.executable, "-c", script], tmp_path / "log", {}, {first})
    try:
        with lab.sharing_cores(Engine("engine", "", child)):
            go.write_text("")
            eventually(lambda: child.log.read_text().endswith("\n"))
            threads = [child.pid, *map(int, child.log.read_text().split())]
            assert list(map(os.sched_getaffinity, threads)) == [{first, second}] * 3
        assert list(map(os.sched_getaffinity, threads)) == [{first}] * 3
    finally:
        child.stop()
