"""Reads request traces in the Azure, BurstGPT and Mooncake formats."""

from ema_sim.traces.reader import Trace, TraceError, read_trace

__all__ = ["Trace", "TraceError", "read_trace"]
