"""Lets vLLM's V2 runner start on the CPU, with its Triton kernels interpreted."""

import os
import types

if os.environ.get("VLLM_USE_V2_MODEL_RUNNER") == "1":
    import triton.backends

    driver = types.SimpleNamespace(is_active=lambda: False)
    triton.backends.backends["cpu"] = types.SimpleNamespace(driver=driver, compiler=None)
