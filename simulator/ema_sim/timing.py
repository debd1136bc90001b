"""How long a step computes: one measured fit, scaled to other GPUs and models by a roofline."""

from dataclasses import dataclass
from typing import NamedTuple

from ema_sim.hardware import GPUS, Gpu
from ema_sim.models import MODELS, Model


class DecodeTime(NamedTuple):
    fixed_s: float  # reading the weights, once a step
    context_token_s: float  # reading one token's KV
    request_s: float


@dataclass(frozen=True)
class StepTime:
    small_batch: DecodeTime
    large_batch: DecodeTime
    prefill_token_s: float
    prefill_pair_s: float  # times the square of a prompt's length
    hooks_s: float  # more for a step that streams, which cannot replay a full CUDA graph

    def decode_s(self, num_requests: int, context_tokens: int) -> float:
        """A step in which each request computes one token. Every step pays the fixed part."""
        fit = self.small_batch if num_requests < _LARGE_BATCH else self.large_batch
        return fit.fixed_s + fit.context_token_s * context_tokens + fit.request_s * num_requests

    def chunk_s(self, start: int, end: int) -> float:
        """What a prompt's tokens from `start` up to `end` add to a step."""
        reading_s = self.small_batch.context_token_s * start
        attention_s = self.prefill_pair_s * (end * end - start * start)
        return reading_s + attention_s + self.prefill_token_s * (end - start)


# OPT-13B on one A100-80GB under vLLM, as fitted by LLMServe/DistServe.
_MEASURED_GPU, _MEASURED_MODEL = GPUS["a100-80gb"], MODELS["opt-13b"]
_LARGE_BATCH = 95
_DECODE_FITS = (
    DecodeTime(23.475e-3, 0.593e-6, 60.7e-6),
    DecodeTime(20.206e-3, 0.491e-6, 120.0e-6),
)
_PREFILL_TOKEN_S = 140.5e-6
_PREFILL_PAIR_S = 8.08e-9
# Piecewise graphs add 0.5 to 1.6 ms to a pass of 80 layers (novitalabs/pegaflow, issue 124).
_HOOK_S_PER_LAYER = (0.5e-3 + 1.6e-3) / 2 / 80


def step_time(gpu: Gpu, model: Model) -> StepTime:
    """Terms that read memory scale with bytes over bandwidth; the rest, with work over FLOPS."""
    memory = _MEASURED_GPU.memory_bytes_per_s / gpu.memory_bytes_per_s
    arithmetic = _MEASURED_GPU.flops_per_s / gpu.flops_per_s
    weights = memory * model.weight_bytes / _MEASURED_MODEL.weight_bytes
    kv = memory * model.token_bytes / _MEASURED_MODEL.token_bytes
    token = arithmetic * model.active_parameters / _MEASURED_MODEL.active_parameters
    pair = arithmetic * model.attention_size / _MEASURED_MODEL.attention_size
    small, large = (
        DecodeTime(fit.fixed_s * weights, fit.context_token_s * kv, fit.request_s * token)
        for fit in _DECODE_FITS
    )
    hooks_s = _HOOK_S_PER_LAYER * model.num_layers
    return StepTime(small, large, _PREFILL_TOKEN_S * token, _PREFILL_PAIR_S * pair, hooks_s)
