"""Keeps an engine off its peers' GPUs, which it can see only so that it can map their memory."""

from functools import wraps
from typing import Any


def refuse_parallel_engines() -> None:
    """With just its own GPU visible, stock vLLM would refuse these too."""
    from vllm.engine.arg_utils import EngineArgs

    stock = EngineArgs.create_engine_config

    @wraps(stock)
    def create_engine_config(*args: Any, **kwargs: Any) -> Any:
        config = stock(*args, **kwargs)
        parallel = config.parallel_config
        if (num_gpus := parallel.world_size * parallel.data_parallel_size) > 1:
            raise ValueError(
                f"this engine would run on {num_gpus} GPUs, but only the first visible one is its "
                "own; the others are its EMA peers'. Give it more GPUs, or no parallelism"
            )
        return config

    EngineArgs.create_engine_config = create_engine_config
