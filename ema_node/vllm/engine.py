"""Decides, as an engine sets up its cache, whether it shares, and connects the two sides if so.

A memory side lives with each worker and the scheduler side with the scheduler, whether or not
vLLM runs those in one process. They talk over sockets either way. Every worker is asked everything,
and the engine does only what all of them can.
"""

import logging
import os
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial, wraps
from typing import Any

from ema_node.ipc.channel import Channel, new_socket
from ema_node.ipc.protocol import SELF_CHECK_FAILED, SELF_CHECK_PASSED
from ema_node.member.member import Member
from ema_node.runtime.broker_client import fetch_spec
from ema_node.runtime.runtime import Runtime, announce_unshared
from ema_node.runtime.settings import SOCKET_VARIABLE, Settings, engine_name, read_settings
from ema_node.spec.ranks import MAX_RANKS
from ema_node.vllm import releases, seams, support
from ema_node.vllm.long_requests import Refusal

logger = logging.getLogger(__name__)

_CONNECT_TIMEOUT_S = 10.0


class Unshared(Exception):
    """The reason why this engine runs as stock."""


def install() -> None:
    """Wrap the one method from which all else follows. On its own it changes nothing."""
    if reason := seams.first_broken([seams.ENTRY]):
        try:
            releases.installed()
        except releases.UnknownRelease as error:
            reason = str(error)
        logger.warning("serving unshared: %s", reason)
        return
    from vllm.v1.engine.core import EngineCore

    stock = EngineCore._initialize_kv_caches
    if hasattr(stock, "is_ema"):
        return

    @wraps(stock)
    def initialize_kv_caches(core: Any, vllm_config: Any, *args: Any, **kwargs: Any) -> Any:
        refusal = Refusal()
        finish = _or_unshared(vllm_config, partial(_prepare, core, vllm_config, refusal))
        if finish is None:
            return stock(core, vllm_config, *args, **kwargs)
        with refusal.kept_back():
            kv_cache_config = stock(core, vllm_config, *args, **kwargs)
        _or_unshared(vllm_config, partial(finish, kv_cache_config))
        refusal.raise_if_standing()
        return kv_cache_config

    vars(initialize_kv_caches)["is_ema"] = True
    EngineCore._initialize_kv_caches = initialize_kv_caches


def _or_unshared(config: Any, action: Callable[[], Any]) -> Any:
    """A worker with EMA's memory serves a stock scheduler as stock, so any step may fail."""
    try:
        return action()
    except Exception as error:  # noqa: BLE001 - whatever stops EMA must not stop the engine
        is_expected = isinstance(error, Unshared | releases.UnknownRelease)
        reason = str(error) if is_expected else f"set-up failed: {error!r}"
        name, rank = engine_name(os.environ), support.data_parallel_rank(config)
        announce_unshared(Settings(os.environ[SOCKET_VARIABLE], name, rank=rank), reason)
        return None


def _prepare(core: Any, config: Any, refusal: Refusal) -> Callable[[Any], None]:
    """Before vLLM allocates: check everything, then have the workers take over the allocation."""
    _refuse_if(seams.first_broken(seams.GUARD + releases.installed().all_engine_seams))
    from ema_node.vllm import groups, lockstep, scheduler, worker

    _refuse_if(support.unsupported_config(config))
    if config.parallel_config.world_size > MAX_RANKS:
        raise Unshared(f"an engine of more than {MAX_RANKS} GPUs is not supported")
    try:
        settings = replace(read_settings(os.environ), rank=support.data_parallel_rank(config))
    except ValueError as error:
        raise Unshared(error) from None
    spec = fetch_spec(settings.socket)
    _refuse_if(_of_ranks(core.collective_rpc(worker.prepare, args=(settings, spec))))

    def finish(kv_cache_config: Any) -> None:
        runtime = Runtime(settings, *_connect(core, worker.connect))
        found = groups.describe(config, kv_cache_config)
        member = runtime.new_member(spec, groups.traits(config, found))
        if member.can_borrow:
            _apply_verdicts(runtime, member, core.collective_rpc(worker.check_self))
            core.collective_rpc(lockstep.exit_on_failure)
        refusal.lift(member, config, found, runtime.pin_now)
        scheduler.use_for(config.scheduler_config, member, runtime.lock, runtime.start)
        core.preprocess_add_request = partial(_receive, core, core.preprocess_add_request)
        core.shutdown = partial(_shut_down, runtime, core.shutdown)

    return finish


def _apply_verdicts(runtime: Runtime, member: Member, verdicts: list[Any]) -> None:
    problem = _of_ranks(verdict.problem for verdict in verdicts)
    runtime.self_check = SELF_CHECK_FAILED if problem else SELF_CHECK_PASSED
    # A longer time includes waiting for another rank, which hides no copy of that rank's.
    times_s = [verdict.lone_token_s for verdict in verdicts if verdict.lone_token_s]
    member.borrower.times.lone_token_s = min(times_s, default=None)
    if problem:
        member.stop_borrowing(f"its self-check failed: {problem}")


def _receive(core: Any, stock: Callable[[Any], Any], message: Any) -> Any:
    request, wave = stock(message)
    core.scheduler.expect(request)
    return request, wave


def _shut_down(runtime: Runtime, stock: Callable[[], None]) -> None:
    """The agent goes first, or it would take the workers' shutdown for a failure."""
    runtime.close()
    stock()


def _connect(core: Any, connect: Callable[..., Any]) -> list[Channel]:
    """A channel to each worker, by rank."""
    with closing(new_socket()) as listener, ExitStack() as undo:
        listener.bind(address := f"\0ema-{uuid.uuid4().hex}")
        listener.listen()
        listener.settimeout(_CONNECT_TIMEOUT_S)
        answers = core.collective_rpc(connect, args=(address,))
        _refuse_if(_of_ranks(answer if isinstance(answer, str) else None for answer in answers))
        by_pid: dict[int, Channel] = {}
        while awaited := set(answers) - by_pid.keys():
            channel = Channel(listener.accept()[0])
            # Any process in the network namespace can reach an abstract socket.
            if channel.peer_pid in awaited:
                by_pid[channel.peer_pid] = channel
                undo.callback(channel.close)
            else:
                channel.close()
        undo.pop_all()
        return [by_pid[pid] for pid in answers]


def _of_ranks(reasons: Iterable[str | None]) -> str | None:
    """One reason from those of all ranks. It names the ranks unless all say the same."""
    ranks_by_reason: dict[str | None, list[str]] = {}
    for rank, reason in enumerate(reasons):
        ranks_by_reason.setdefault(reason, []).append(str(rank))
    if len(ranks_by_reason) == 1:
        return next(iter(ranks_by_reason))
    found = ((reason, ranks) for reason, ranks in ranks_by_reason.items() if reason)
    return "; ".join(f"on rank {' and '.join(ranks)}, {reason}" for reason, ranks in found)


def _refuse_if(reason: str | None) -> None:
    if reason:
        raise Unshared(reason)
