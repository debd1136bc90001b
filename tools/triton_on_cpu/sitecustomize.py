"""Lets vLLM's GPU model runner start on the CPU, with its Triton kernels interpreted.

vLLM wants Triton to list a CPU back end. The interpreter never uses one, so a placeholder does.
"""

import gc
import types

import triton.backends

# Importing vLLM makes millions of objects that last, and looking through them slows every start.
gc.set_threshold(100_000)

_driver = types.SimpleNamespace(is_active=lambda: False)
triton.backends.backends["cpu"] = types.SimpleNamespace(driver=_driver, compiler=None)
