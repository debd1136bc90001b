"""Paths in vLLM's GPU code that would misread a streamed cache, and so only lend."""

from importlib import import_module

import pytest

from tests.engines import test_support
from tests.engines.test_support import since, why_only_lending

pytestmark = [pytest.mark.vllm, pytest.mark.in_process]

loaded = test_support.loaded


def test_a_prefill_that_follows_stale_table_entries_only_lends(loaded):
    loaded.attention_config.disable_flashinfer_q_quantization = True
    assert why_only_lending(loaded) is None
    loaded.cache_config.cache_dtype = "fp8_e4m3"
    assert "disable_flashinfer_q_quantization" in why_only_lending(loaded)
    loaded.attention_config.disable_flashinfer_q_quantization = False
    assert why_only_lending(loaded) is None


@since(0, 35)
@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("mistral.nvidia.attention", "MistralMLAAttention"),  # in small batches, on another stream
        ("muse_spark.nvidia.model", "MuseSparkAttention"),
    ],
)
def test_a_model_whose_kernel_writes_kv_before_its_attention_layer_only_lends(loaded, module, name):
    owner = getattr(import_module(f"vllm.models.{module}"), name)
    assert f"{name}, which reaches into the KV cache" in why_only_lending(loaded, owner=owner)
