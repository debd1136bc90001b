"""The shapes of transformers, as far as memory and step time depend on them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Model:
    name: str
    num_layers: int
    hidden_size: int
    num_heads: int
    num_kv_heads: int
    head_size: int
    feed_forward_size: int  # of one expert, if there are several
    vocabulary_size: int
    max_tokens: int
    gated: bool = True  # three feed-forward matrices, not two
    tied_embeddings: bool = False
    num_experts: int = 1
    num_active_experts: int = 1
    weight_bits: int = 16  # in the layers; embeddings stay at 16

    @property
    def layer_token_bytes(self) -> int:
        """A key and a value of 16 bits a number."""
        return 2 * 2 * self.num_kv_heads * self.head_size

    @property
    def token_bytes(self) -> int:
        return self.num_layers * self.layer_token_bytes

    @property
    def weight_bytes(self) -> int:
        embeddings = self.vocabulary_size * self.hidden_size * (1 if self.tied_embeddings else 2)
        return self._layer_parameters(self.num_experts) * self.weight_bits // 8 + 2 * embeddings

    @property
    def active_parameters(self) -> int:
        """Those that each token is multiplied by."""
        output = self.vocabulary_size * self.hidden_size
        return self._layer_parameters(self.num_active_experts) + output

    @property
    def attention_size(self) -> int:
        """What the arithmetic for one pair of tokens is proportional to."""
        return self.num_layers * self.num_heads * self.head_size

    def _layer_parameters(self, num_experts: int) -> int:
        attention = 2 * (self.num_heads + self.num_kv_heads) * self.head_size
        feed_forward = (3 if self.gated else 2) * self.feed_forward_size * num_experts
        return self.num_layers * self.hidden_size * (attention + feed_forward)


# The shapes that each model's config.json gives.
MODELS = {
    model.name: model
    for model in (
        Model("llama-13b", 40, 5120, 40, 40, 128, 13824, 32000, 2048),
        Model("opt-13b", 40, 5120, 40, 40, 128, 20480, 50272, 2048, False, True),
        Model("opt-30b", 48, 7168, 56, 56, 128, 28672, 50272, 2048, False, True),
        Model("llama-3-8b", 32, 4096, 32, 8, 128, 14336, 128256, 8192),
        Model("llama-3.1-8b", 32, 4096, 32, 8, 128, 14336, 128256, 131072),
        Model("qwen2.5-14b", 48, 5120, 40, 8, 128, 13824, 152064, 32768),
        Model("qwen3-32b", 64, 5120, 64, 8, 128, 25600, 151936, 40960),
    )
}
