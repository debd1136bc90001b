"""The conformance suite's kit for GPUs, less its calls into torch, whose CUDA needs a real one."""

from ema_lab.conformance.kit import GpuKit
from ema_lab.conformance.suite import expect_equal
from tests.cuda.standin.backend import Pace, StandInBackend, library

PACES = ("LATE-LATE", "LATE-EARLY", "EARLY-LATE", "RANDOM-RANDOM")  # kernels, then copies


class StandInKit(GpuKit):
    def __init__(self, pace=PACES[0]):
        super().__init__()
        self._kernel_pace, copy_pace = (Pace[name] for name in pace.split("-"))
        library().standinSetPace(0, copy_pace, 1)

    def launch(self, side, kernel):
        self.backends[side].launch(kernel)

    def keep_busy(self, side, seconds):
        library().standinKeepBusy(round(1000 * seconds))

    def finish(self, side):
        backend = self.backends[side]
        with backend.current():
            backend.compute_stream().synchronize()
        expect_equal(backend.errors, [])

    def _new_backend(self, side):
        return StandInBackend(self.device(side).index, self._kernel_pace)
