"""What the engines that are running found when they checked themselves."""

import argparse
from collections.abc import Sequence

from ema_cli import cluster
from ema_cli.arguments import socket_path
from ema_cli.errors import BadInput, Failure
from ema_cli.top import read_members
from ema_deviceplugin.overview import Overview, overview
from ema_node.ipc.protocol import SELF_CHECK_FAILED, SELF_CHECK_PASSED
from ema_node.spec.quantity import format_bytes


def running(arguments: argparse.Namespace) -> list[Overview]:
    """Empty if they cannot be asked, as before a broker has started."""
    try:
        if arguments.cluster:
            return cluster.read_members()[0]
        return [overview(member) for member in read_members(socket_path(arguments))]
    except (BadInput, Failure):
        if arguments.socket:
            raise
        return []


def self_checks(members: Sequence[Overview]) -> str:
    def problems(of: Sequence[Overview]) -> list[str]:
        return [f"{member['name']}: {problem}" for member in of for problem in member["problems"]]

    if failed := [member for member in members if member.get("self_check") == SELF_CHECK_FAILED]:
        raise Failure("; ".join(problems(failed)))
    num_passed = sum(member.get("self_check") == SELF_CHECK_PASSED for member in members)
    passed = f"{num_passed} of {len(members)} passed a self-check"
    return "; ".join([passed, *_host_use(members), *problems(members)])


def _host_use(members: Sequence[Overview]) -> list[str]:
    keys = ("host_bytes", "host_used_bytes", "pauses")
    pinned, used, pauses = (sum(member.get(key, 0) for member in members) for key in keys)
    use = f"{format_bytes(used)} of {format_bytes(pinned)} of host memory in use, pauses: {pauses}"
    return [use] if pinned else []
