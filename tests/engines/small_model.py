"""Small models with random weights, on which vLLM's interpreted kernels are quick."""

import torch

from ema_lab.model import load_model


def save_llama(folder, **shape):
    return save_model("llama", folder, **shape)


def save_model(model_type, folder, **shape):
    """To be served in float32."""
    from tokenizers import Tokenizer, models
    from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

    config = AutoConfig.for_model(model_type, vocab_size=512, initializer_range=0.06, **shape)
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    words = models.WordLevel({f"w{token}": token for token in range(config.vocab_size)}, "w0")
    PreTrainedTokenizerFast(tokenizer_object=Tokenizer(words)).save_pretrained(folder)
    return load_model(str(folder))
