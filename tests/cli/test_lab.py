"""The lab in which the demo and the benchmarks run: its slice, its devices and its waits."""

import asyncio
from itertools import chain, repeat

import pytest

from ema_cli.manifest import read_manifest
from ema_lab.devices import find_devices, quickest_cpu_dtype
from ema_lab.lab import Engine, Lab
from ema_node.ipc.protocol import Status
from ema_node.slices.spec import parse_spec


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
def test_the_demo_uses_bfloat16_only_on_a_cpu_that_has_it(tmp_path, flags, dtype, value_bytes):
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
