"""The model that the engines serve: the user's, or a small real one from Hugging Face."""

import json
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ema_cli.errors import BadInput, Failure
from ema_cli.progress import say

_REPOSITORY = "HuggingFaceTB/SmolLM2-135M-Instruct"
_REVISION = "12fd25f77366fa6b3b4b768ec3050bf629380bac"
_FILES = (
    "config.json",
    "generation_config.json",
    "tokenizer_config.json",
    "tokenizer.json",
    "model.safetensors",
)
_FOLDER_NAME = "smollm2-135m-instruct"


@dataclass(frozen=True)
class Model:
    source: str  # what `vllm serve` is given
    num_layers: int
    token_bytes: int  # of KV, at two bytes a value
    vocabulary_size: int


def load_model(source: str | None) -> Model:
    """A folder, or the name of a model that is already in the Hugging Face cache."""
    os.environ.setdefault("TQDM_DISABLE", "1")
    if not source:  # its config is plain, and importing transformers takes seconds
        folder = demo_model_folder()
        config = json.loads((folder / "config.json").read_text())
        return _describe(str(folder), SimpleNamespace(**config))
    if not Path(source).exists() and source.startswith((".", "/")):
        raise BadInput(f"--model: there is no folder {source}")
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    from transformers import AutoConfig

    try:
        config = AutoConfig.from_pretrained(source, local_files_only=True)
        return _describe(source, config.get_text_config())
    except (OSError, ValueError, AttributeError, TypeError):
        raise BadInput(
            f"--model: {source} is neither a folder with a transformer's config.json nor a model "
            "in the Hugging Face cache (fetch one with `hf download`)"
        ) from None


def _describe(source: str, config: Any) -> Model:
    num_heads, num_layers = config.num_attention_heads, config.num_hidden_layers
    head_size = getattr(config, "head_dim", None) or config.hidden_size // num_heads
    kv_heads = getattr(config, "num_key_value_heads", None) or num_heads
    return Model(source, num_layers, 2 * 2 * num_layers * kv_heads * head_size, config.vocab_size)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ema"


def make_once(folder: Path, make: Callable[[Path], None]) -> Path:
    """If `folder` is missing, have `make` write it inside a scratch folder.

    It is renamed into place when whole, so an interrupted run leaves no half of it.
    """
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            make(made := Path(scratch, folder.name))
            if not folder.exists():  # unless another process was quicker
                made.rename(folder)
    return folder


def demo_model_folder() -> Path:
    return make_once(cache_folder() / _FOLDER_NAME, _download)


def _download(folder: Path) -> None:
    from huggingface_hub import hf_hub_download

    say(f"Downloading {_REPOSITORY} (270 MB, first run only)")
    try:
        for name in _FILES:
            hf_hub_download(_REPOSITORY, name, revision=_REVISION, local_dir=folder)
    except Exception as error:  # noqa: BLE001 - the client passes on its HTTP library's errors
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise Failure(
            f"could not download {_REPOSITORY} from Hugging Face ({cause}); "
            "try again, or pass a model's folder as --model"
        ) from None
