"""CLIPSeg (Lüddecke and Ecker, 2022), from a folder in the layout of the Hugging Face hub."""

import dataclasses
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import flax.linen as nn
import numpy as np
from jaxtyping import Array, Float, Float32, Integer, UInt8
from PIL import Image

from jaxroi.convert.checkpoints import read_state_dict
from jaxroi.convert.table import TRANSPOSED_CONV, Table
from jaxroi.errors import ModelError
from jaxroi.layers.convolution import Conv
from jaxroi.text.extra import flax_clip, require
from jaxroi.text.networks import (
    Params,
    Spread,
    Stack,
    TextConfig,
    TwoEncoders,
    VisionConfig,
    import_params,
    run,
)


class CLIPSegNetwork(TwoEncoders):
    decoder_stack: Stack
    taps: tuple[int, ...]
    conditioned_layer: int
    refined: bool

    def setup(self) -> None:
        super().setup()
        self.decoder = _Decoder(self.decoder_stack, self.conditioned_layer, self.vision_config.patch, self.refined)

    def __call__(
        self, x: Float[Array, "batch side side 3"], tokens: Integer[Array, "batch length"]
    ) -> Float[Array, "batch _ _"]:
        """Logits for each pair of an image and a prompt."""
        return self.decoder(self.embed_image(x), self.embed_text(tokens))

    def embed_image(self, x: Float[Array, "batch side side 3"]) -> list[Float[Array, "batch tokens channels"]]:
        states = self.vision(x)
        return [states[tap] for tap in reversed(self.taps)]

    def compare(
        self, image: Sequence[Float[Array, "batch tokens channels"]], text: Float[Array, "batch features"]
    ) -> Float[Array, "batch side side"]:
        return nn.sigmoid(self.decoder(image, text))


class _Decoder(nn.Module):
    stack: Stack
    conditioned_layer: int
    patch: int
    refined: bool

    @nn.compact
    def __call__(
        self, taps: Sequence[Float[Array, "batch tokens channels"]], text: Float[Array, "batch features"]
    ) -> Float[Array, "batch side side"]:
        width = self.stack.width
        for index, tap in enumerate(taps):
            reduced = nn.Dense(width, name=f"reduces_{index}")(tap)
            x: Array = x + reduced if index else reduced
            if index == self.conditioned_layer:
                x = x * nn.Dense(width, name="film_mul")(text[:, None]) + nn.Dense(width, name="film_add")(
                    text[:, None]
                )
            x = _PostNormBlock(self.stack, name=f"layers_{index}")(x)
        side = math.isqrt(x.shape[1] - 1)
        x = x[:, 1:].reshape(len(x), side, side, width)
        if not self.refined:
            return Spread(1, self.patch, name="spread")(x)[..., 0]
        x = nn.relu(Conv(width, 3, name="smooth")(x))
        x = nn.relu(Spread(width // 2, self.patch // 4, name="spread_2")(x))
        return Spread(1, self.patch // 4, name="spread_4")(x)[..., 0]


class _PostNormBlock(nn.Module):
    stack: Stack

    @nn.compact
    def __call__(self, x: Float[Array, "batch tokens width"]) -> Float[Array, "batch tokens width"]:
        config = self.stack.bidirectional()
        x += flax_clip().FlaxCLIPAttention(config, name="self_attn")(x)[0]
        x = nn.LayerNorm(self.stack.epsilon, name="layer_norm1")(x)
        x += flax_clip().FlaxCLIPMLP(config, name="mlp")(x)
        return nn.LayerNorm(self.stack.epsilon, name="layer_norm2")(x)


@dataclass(frozen=True)
class Preprocessing:
    """The whole image is squeezed into a square: nothing is cropped."""

    side: int
    resample: Image.Resampling
    scale: float
    mean: tuple[float, ...]
    deviation: tuple[float, ...]

    def __call__(self, rgb: UInt8[np.ndarray, "height width 3"]) -> Float32[np.ndarray, "1 side side 3"]:
        square = np.asarray(Image.fromarray(rgb).resize((self.side, self.side), self.resample))
        return ((square[None] * self.scale - np.array(self.mean)) / np.array(self.deviation)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class CLIPSeg:
    module: CLIPSegNetwork
    params: Params = field(repr=False)
    preprocess: Preprocessing

    threshold: ClassVar[float] = 0.5

    @classmethod
    def from_folder(cls, folder: Path, weights: Path) -> "CLIPSeg":
        flax_clip()
        try:
            module, preprocess = _read_network(folder), _read_preprocessing(folder)
            state = read_state_dict(weights)
            params = import_params(module, _table(module), state, preprocess.side, module.text_config.length)
        except (OSError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
            raise ModelError(f"the configuration in {folder} is damaged or is not CLIPSeg's ({cause})") from error
        return cls(module, params, preprocess)

    def _score_maps(
        self, rgb: UInt8[np.ndarray, "height width 3"], embeddings: Sequence[Array]
    ) -> Iterator[Image.Image]:
        features = run(self.module, "embed_image", self.params, self.preprocess(rgb))
        for embedding in embeddings:
            yield Image.fromarray(np.asarray(run(self.module, "compare", self.params, features, embedding))[0])


def _read_network(folder: Path) -> CLIPSegNetwork:
    stored = json.loads((folder / "config.json").read_bytes())
    if stored.get("model_type") != "clipseg":
        raise ValueError(f"its model_type is {stored.get('model_type')!r}")
    # Saved configurations leave out the values that are transformers' defaults.
    config = require("transformers.models.clipseg.configuration_clipseg").CLIPSegConfig.from_dict(stored)
    text, vision, taps = config.text_config, config.vision_config, tuple(config.extract_layers)
    decoder = Stack(
        config.reduce_dim,
        len(taps),
        config.decoder_num_attention_heads,
        config.decoder_intermediate_size,
        "relu",  # as in transformers, which ignores decoder_hidden_act
        vision.layer_norm_eps,
    )
    used = dataclasses.replace(_stack(vision), depth=max(taps) + 1)
    return CLIPSegNetwork(
        TextConfig(
            _stack(text), text.vocab_size, text.max_position_embeddings, config.projection_dim, text.eos_token_id
        ),
        VisionConfig(used, vision.patch_size, vision.image_size // vision.patch_size, "cubic", clip_stem=True),
        decoder,
        taps,
        config.conditional_layer,
        config.use_complex_transposed_convolution,
    )


def _stack(config: Any) -> Stack:
    sizes = config.hidden_size, config.num_hidden_layers, config.num_attention_heads, config.intermediate_size
    return Stack(*sizes, config.hidden_act, config.layer_norm_eps)


def _read_preprocessing(folder: Path) -> Preprocessing:
    """The defaults are those of transformers' ViTImageProcessor."""
    if (folder / "preprocessor_config.json").is_file():
        stored = json.loads((folder / "preprocessor_config.json").read_bytes())
    else:
        stored = json.loads((folder / "processor_config.json").read_bytes())["image_processor"]
    size = stored.get("size", 224)
    height, width = (size["height"], size["width"]) if isinstance(size, dict) else np.broadcast_to(size, 2)
    if height != width:
        raise ValueError(f"its images are {width}×{height}, not square")
    statistics = (stored.get("image_mean", 0.5), stored.get("image_std", 0.5))
    mean, deviation = (
        tuple(np.broadcast_to(values, 3).astype(float).tolist())
        for values in (statistics if stored.get("do_normalize", True) else (0, 1))
    )
    scale = float(stored.get("rescale_factor", 1 / 255) if stored.get("do_rescale", True) else 1)
    return Preprocessing(int(height), Image.Resampling(stored.get("resample", 2)), scale, mean, deviation)


def _table(module: CLIPSegNetwork) -> Table:
    used_layers = "|".join(map(str, range(module.vision_config.stack.depth)))
    return Table(
        renames=[
            (r"^text\.", "clip."),
            (r"^vision\.patches", "vision.embeddings.patch_embedding"),
            (r"^vision\.class_token", "vision.embeddings.class_embedding"),
            (r"^vision\.positions", "vision.embeddings.position_embedding.weight"),
            (r"^vision\.norm", "vision.pre_layrnorm"),
            (r"^vision\.", "clip.vision_model."),
            (r"^decoder\.smooth", "decoder.spread_0"),
            (r"^decoder\.spread", "decoder.transposed_convolution"),
            (r"^(decoder\.\w+)_(\d+)\.", r"\1.\2."),
        ],
        layouts=[(r"spread.*kernel", TRANSPOSED_CONV)],
        ignored=[
            r"position_ids$",
            r"^clip\.(logit_scale|visual_projection\.|vision_model\.post_layernorm\.)",
            rf"^clip\.vision_model\.encoder\.layers\.(?!({used_layers})\.)",
        ],
    )
