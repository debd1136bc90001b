"""The worker's half of vLLM's offloading. It copies by address, some steps after it is told to."""

from collections import deque
from dataclasses import dataclass

from vllm.distributed.kv_transfer.kv_connector.v1.offloading.common import OffloadingWorkerMetadata
from vllm.v1.outputs import KVConnectorOutput

_MOST_STEPS_LATE = 3


@dataclass
class _Copying:
    job_id: int
    job: object
    steps_left: int


class Transfers:
    """`block_at` gives the memory at an address."""

    def __init__(self, block_at, rng):
        self._block_at, self._rng = block_at, rng
        self._unsubmitted, self._stores, self._loads = {}, deque(), deque()
        self._completed, self._loaded_requests = {}, set()
        self._offloaded = {}
        self.stored_values = set()  # the last cell of each block that has been stored
        self.num_loads = 0

    def before_step(self, metadata):
        """A step's stores are submitted with the next step, unless vLLM flushes them."""
        flushed = metadata.jobs_to_flush or set()
        for job_id in sorted(flushed & metadata.store_jobs.keys()):
            self._unsubmitted[job_id] = metadata.store_jobs.pop(job_id)
        self.wait_for(flushed)

    def wait_for(self, job_ids):
        self._submit(self._stores, self._unsubmitted)
        self._unsubmitted = {}
        for queue, copy in ((self._stores, self._store), (self._loads, self._load)):
            while any(copying.job_id in job_ids for copying in queue):
                copying = queue.popleft()
                job = copying.job
                ends = job.src_spec.block_ids.tolist(), job.dst_spec.block_ids.tolist()
                for source, target in zip(*ends, strict=True):
                    copy(source, target)
                self._completed[copying.job_id] = 1
                if queue is self._loads:
                    self._loaded_requests.add(job.req_id)
                    self.num_loads += 1

    def start_loads(self, metadata):
        self._submit(self._loads, metadata.load_jobs)

    def after_step(self, metadata):
        under_way = [*self._stores, *self._loads]
        for copying in under_way:
            copying.steps_left -= 1
        self.wait_for({copying.job_id for copying in under_way if copying.steps_left < 0})
        self._unsubmitted = dict(metadata.store_jobs)
        output = KVConnectorOutput(
            finished_recving=self._loaded_requests or None,
            kv_connector_worker_meta=OffloadingWorkerMetadata(self._completed),
        )
        self._completed, self._loaded_requests = {}, set()
        return output

    def _submit(self, queue, jobs):
        for job_id, job in jobs.items():
            queue.append(_Copying(job_id, job, self._rng.randint(0, _MOST_STEPS_LATE)))

    def _store(self, address, slot):
        self._offloaded[slot] = self._block_at(address).copy()
        self.stored_values.add(int(self._offloaded[slot][0, -1]))

    def _load(self, slot, address):
        self._block_at(address)[:] = self._offloaded[slot]
