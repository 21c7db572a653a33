"""Prompts to CLIP's token ids."""

from pathlib import Path

import numpy as np
from jaxtyping import Int32

from jaxroi.errors import InputError, ModelError
from jaxroi.text.extra import require
from jaxroi.text.networks import TextConfig


class Tokeniser:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        clip = require("transformers.models.clip.tokenization_clip_fast")
        try:
            self._tokeniser = clip.CLIPTokenizerFast.from_pretrained(folder, local_files_only=True)
        except Exception as error:  # the Rust library raises the base class itself
            raise ModelError(f"the vocabulary in {folder} is damaged or is not CLIP's") from error

    def __call__(self, prompt: str, config: TextConfig) -> Int32[np.ndarray, "1 length"]:
        """The start token, the prompt, the end token, then zeros."""
        ids = self._tokeniser(prompt, verbose=False)["input_ids"]
        if len(ids) > config.length:
            raise InputError(f"the prompt {prompt[:30]!r}… has {len(ids) - 2} tokens; the most is {config.length - 2}")
        # CLIP's end token is its last. With another vocabulary the model would run, and its masks would mean nothing.
        if max(ids) >= config.vocabulary or ids[-1] != (max(ids) if config.end_token == 2 else config.end_token):
            raise ModelError(f"the vocabulary in {self._folder} is not the model's; check the files of --text-model")
        return np.array([ids + [0] * (config.length - len(ids))], np.int32)
