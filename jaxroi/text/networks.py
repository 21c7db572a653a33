"""What CLIPSeg and LSeg share: a text encoder and a vision transformer, both of transformers' Flax CLIP layers."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Float, Integer

from jaxroi.convert.table import Table
from jaxroi.text.extra import flax_clip
from jaxroi.text.resizing import Interpolation, resize

Params = dict[str, Any]


@dataclass(frozen=True)
class Stack:
    """The sizes of a transformer. Unlike transformers' own configurations, it can be a static argument of `jit`."""

    width: int
    depth: int
    heads: int
    hidden: int
    activation: str = "quick_gelu"
    epsilon: float = 1e-5

    def options(self) -> dict[str, Any]:
        return {
            "hidden_size": self.width,
            "num_hidden_layers": self.depth,
            "num_attention_heads": self.heads,
            "intermediate_size": self.hidden,
            "hidden_act": self.activation,
            "layer_norm_eps": self.epsilon,
        }

    def bidirectional(self) -> Any:
        return flax_clip().CLIPVisionConfig(**self.options())


@dataclass(frozen=True)
class TextConfig:
    stack: Stack
    vocabulary: int
    length: int
    features: int
    end_token: int = 2  # transformers reads 2 as "the highest id in the prompt", which is CLIP's own rule


class TextEncoder(nn.Module):
    config: TextConfig

    @nn.compact
    def __call__(self, tokens: Integer[Array, "prompts length"]) -> Float[Array, "prompts features"]:
        config = flax_clip().CLIPTextConfig(
            **self.config.stack.options(),
            vocab_size=self.config.vocabulary,
            max_position_embeddings=self.config.length,
            eos_token_id=self.config.end_token,
        )
        # Attention is causal, so the padding after the end token needs no mask.
        encoded = flax_clip().FlaxCLIPTextTransformer(config, name="text_model")(
            tokens, None, jnp.arange(tokens.shape[1])[None], output_hidden_states=True
        )
        self.sow("intermediates", "tokens", encoded.hidden_states)
        return nn.Dense(self.config.features, use_bias=False, name="text_projection")(encoded.pooler_output)


@dataclass(frozen=True)
class VisionConfig:
    stack: Stack
    patch: int
    grid: int  # patches along each side of the stored position embedding
    interpolation: Interpolation
    clip_stem: bool  # CLIP normalises the embedded patches, and has no bias on them


class VisionTransformer(nn.Module):
    config: VisionConfig

    @nn.compact
    def __call__(self, x: Float[Array, "batch height width 3"]) -> tuple[Float[Array, "batch tokens channels"], ...]:
        """The tokens after each block, with the class token first."""
        config, width = self.config, self.config.stack.width
        window = (config.patch, config.patch)
        patches = nn.Conv(width, window, window, "VALID", use_bias=not config.clip_stem, name="patches")(x)
        class_token = self.param("class_token", nn.initializers.zeros, (width,))
        positions = self.param("positions", nn.initializers.zeros, (1 + config.grid**2, width))
        stored = positions[1:].reshape(1, config.grid, config.grid, width)
        patches += resize(stored, (patches.shape[1], patches.shape[2]), config.interpolation)
        first = jnp.broadcast_to(class_token + positions[0], (len(x), 1, width))
        tokens = jnp.concatenate([first, patches.reshape(len(x), -1, width)], axis=1)
        if config.clip_stem:
            tokens = nn.LayerNorm(config.stack.epsilon, name="norm")(tokens)
        encoder = flax_clip().FlaxCLIPEncoder(config.stack.bidirectional(), name="encoder")
        states = encoder(tokens, output_hidden_states=True).hidden_states
        self.sow("intermediates", "tokens", states)
        return states[1:]


class TwoEncoders(nn.Module):
    """The base of a segmentation network, which adds `embed_image`, and `compare` for an image and a prompt."""

    text_config: TextConfig
    vision_config: VisionConfig

    def setup(self) -> None:
        self.text = TextEncoder(self.text_config)
        self.vision = VisionTransformer(self.vision_config)

    def embed_text(self, tokens: Integer[Array, "prompts length"]) -> Float[Array, "prompts features"]:
        return self.text(tokens)


class Spread(nn.Module):
    """A transposed convolution whose stride is its size: each position becomes a square of its own."""

    features: int
    size: int

    @nn.compact
    def __call__(self, x: Float[Array, "batch h w channels"]) -> Float[Array, "batch height width features"]:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (self.size, self.size, x.shape[3], self.features))
        squares = jnp.einsum("nhwc,ijco->nhiwjo", x, kernel)
        shape = (len(x), x.shape[1] * self.size, x.shape[2] * self.size, self.features)
        return squares.reshape(shape) + self.param("bias", nn.initializers.zeros, (self.features,))


def import_params(module: nn.Module, table: Table, state: Mapping[str, np.ndarray], side: int, length: int) -> Params:
    """The parameters, on the device, of a module that is called with images and tokens."""
    inputs = jax.ShapeDtypeStruct((1, side, side, 3), np.float32), jax.ShapeDtypeStruct((1, length), np.int32)
    shapes = jax.eval_shape(module.init, jax.random.key(0), *inputs)["params"]
    leaves = traverse_util.flatten_dict(table.fill(shapes, state))
    # One at a time, so that the host's copies go as the device's come.
    return traverse_util.unflatten_dict(
        {path: jax.device_put(leaves.pop(path)).block_until_ready() for path in list(leaves)}
    )


@functools.partial(jax.jit, static_argnames=("module", "method"))
def run(module: nn.Module, method: str, params: Params, *arguments: Any) -> Any:
    return module.apply({"params": params}, *arguments, method=method)
