"""The time of a kernel, from what it reads and what it computes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_ROUNDS = 60
_OUTLIER = 0.2  # errors beyond this count by their size and not by its square


class Curve(NamedTuple):
    """A roofline with a rounded corner, since reading and computing never overlap completely."""

    launch_s: float
    byte_s: float
    flop_s: float

    def seconds(self, num_kernels: float, num_bytes: float, flops: float = 0) -> float:
        """For kernels that share this work equally."""
        work_s = math.hypot(num_bytes * self.byte_s, flops * self.flop_s)
        return num_kernels * self.launch_s + work_s


class Timings(NamedTuple):
    """Measurements of single kernels."""

    num_bytes: Floats
    flops: Floats
    seconds: Floats

    def select(self, rows: NDArray[np.bool_]) -> "Timings":
        return Timings(*(column[rows] for column in self))

    def errors(self, curve: Curve) -> Floats:
        work_s = np.hypot(self.num_bytes * curve.byte_s, self.flops * curve.flop_s)
        return np.asarray((curve.launch_s + work_s) / self.seconds - 1)


def fit(timings: Timings) -> Curve:
    """Gauss-Newton on the relative error. Work of a kind that no kernel did costs nothing."""
    work = np.column_stack([np.ones(len(timings.seconds)), timings.num_bytes, timings.flops])
    most_per_s = (work / timings.seconds[:, None]).max(axis=0)
    costs = np.divide(1, most_per_s, out=np.zeros(3), where=most_per_s > 0)
    for _ in range(_ROUNDS):
        launch_s, reading_s, computing_s = (work * costs).T
        work_s = np.hypot(reading_s, computing_s)
        slopes = np.column_stack([launch_s, reading_s**2 / work_s, computing_s**2 / work_s])
        slopes /= (launch_s + work_s)[:, None]
        misses = np.log(timings.seconds / (launch_s + work_s))
        weights = np.sqrt(_OUTLIER / np.maximum(_OUTLIER, np.abs(misses)))
        step = np.linalg.lstsq(slopes * weights[:, None], misses * weights, rcond=None)[0]
        costs *= np.exp(step.clip(-0.5, 0.5))
    return Curve(*costs.tolist())


def experts_read(num_experts: float, num_active: float, num_tokens: float) -> float:
    """How many experts some token chooses, if all are equally likely."""
    return float(num_experts * (1 - (1 - num_active / num_experts) ** num_tokens))


def all_reduce_bytes(num_addresses: float, num_ranks: float) -> float:
    """What each rank sends, in numbers of 16 bits: its parts of the sum, and then the result."""
    return 2 * num_addresses * 2 * (num_ranks - 1) / num_ranks
