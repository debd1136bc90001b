"""Stands for vLLM's KV connector, which today is its offloading to host memory.

A connector copies blocks by their addresses in own memory, on a stream of its own, from one step
until some later one. So each job pins its blocks. A job whose blocks cannot be pinned is refused
when it is asked for: a load is not begun, and a store fails.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from vllm.distributed.kv_transfer.kv_connector.v1.offloading.common import OffloadingWorkerMetadata
from vllm.v1.outputs import KVConnectorOutput
from vllm.v1.request import RequestStatus

from ema_node.cache.pool import Pool
from ema_node.spec.places import Ints
from ema_node.vllm import releases
from ema_node.vllm.demand import Estimates


class Connector:
    def __init__(self, scheduler: Any, pool: Pool, estimates: Estimates) -> None:
        self._pool, self._estimates = pool, estimates
        self._connector = connector = scheduler.connector.connector_scheduler
        self._running_jobs = getattr(connector, releases.installed().offloading_jobs)
        self._pinned: dict[int, Ints] = {}  # by job
        self._awaiting_job: dict[str, Ints] = {}  # by request, the blocks of this step's loads
        self._loading: set[Any] = set()  # requests, until they run
        manager, look_up = scheduler.kv_cache_manager, connector.get_num_new_matched_tokens
        manager.allocate_slots = partial(self._allocate, manager.allocate_slots)
        connector.get_num_new_matched_tokens = partial(self._look_up, look_up)

    def pin_jobs(self, output: Any) -> None:
        """Before the step's blocks are placed."""
        metadata = output.kv_connector_metadata
        for job_id, job in metadata.load_jobs.items():
            self._pinned[job_id] = self._awaiting_job.pop(job.req_id)
        self._loading = {each for each in self._loading if _has_yet_to_run(each)}
        for job_id, job in list(metadata.store_jobs.items()):
            ids = np.unique(job.src_spec.block_ids).astype(np.int64)
            if self._pool.pin(ids):
                self._pinned[job_id] = ids
            else:
                self._fail(job_id, metadata)

    def translate(self, output: Any) -> None:
        """After they are placed."""
        metadata = output.kv_connector_metadata
        specs = [job.src_spec for job in metadata.store_jobs.values()]
        for spec in specs + [job.dst_spec for job in metadata.load_jobs.values()]:
            spec.block_ids[:] = self._pool.blocks.all.address[spec.block_ids]

    def unpin_finished(self) -> None:
        if finished := self._pinned.keys() - self._running_jobs.keys():
            for job_id in sorted(finished):
                self._pool.unpin(self._pinned.pop(job_id))

    def _look_up(self, stock: Callable[..., Any], request: Any, *args: Any, **kwargs: Any) -> Any:
        """A request that is longer than own memory computes its prompt, a chunk at a time."""
        found = stock(request, *args, **kwargs)
        if found[0] and self._estimates.whole_blocks(request) > self._pool.own.capacity:
            return 0, False
        return found

    def _allocate(self, stock: Callable[..., Any], request: Any, *args: Any, **kwargs: Any) -> Any:
        if not kwargs.get("num_external_computed_tokens"):
            return stock(request, *args, **kwargs)
        pool = self._pool
        # It cannot be stopped for a recall until it runs, so those that load must fit unaided.
        num_blocks = sum(map(self._estimates.whole_blocks, (request, *self._loading)))
        if pool.window.num_homes and num_blocks > pool.own.capacity:
            return None
        with pool.pinning() as taken:
            blocks = stock(request, *args, **kwargs)
        if blocks is not None:
            self._loading.add(request)
            self._awaiting_job[request.request_id] = np.array(taken, np.int64)
        return blocks

    def _fail(self, job_id: int, metadata: Any) -> None:
        """Answer for the workers, which never hear of the job."""
        del metadata.store_jobs[job_id]
        if metadata.jobs_to_flush:
            metadata.jobs_to_flush.discard(job_id)
        connector, job = self._connector, self._running_jobs[job_id]
        answer = OffloadingWorkerMetadata(completed_jobs={job_id: job.pending_count})
        if releases.installed().reports_failed_jobs:
            answer.failed_jobs.add(job_id)
        else:  # this release takes every job that has ended for a success
            context = connector._req_status[job.req_id].req_context
            connector.manager.complete_store(job.keys, context, success=False)
            job.keys = set()
        connector.update_connector_output(KVConnectorOutput(kv_connector_worker_meta=answer))


def _has_yet_to_run(request: Any) -> bool:
    return request.status != RequestStatus.RUNNING and not request.is_finished()
