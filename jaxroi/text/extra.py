"""The packages of the `text` extra, imported only when a model runs."""

import importlib
from types import ModuleType

from jaxroi.errors import ModelError


def require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ModelError(
            "text prompts need the `text` extra (transformers 4, since 5 has no Flax): run pip install 'jaxroi[text]'; "
            "the weights then come from the Hugging Face hub, or from a folder given with --text-model"
        ) from error


def flax_clip() -> ModuleType:
    return require("transformers.models.clip.modeling_flax_clip")
