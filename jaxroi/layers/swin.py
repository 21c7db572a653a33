"""Swin transformer blocks, and stages of them."""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxroi.layers.attention import WindowAttention, swin_init
from jaxroi.layers.convolution import gelu
from jaxroi.layers.cpu import rowwise
from jaxroi.layers.windows import MaskBugs, Windows


def layer_norm(name: str, dtype: DTypeLike = "float32") -> nn.LayerNorm:
    return nn.LayerNorm(epsilon=1e-5, use_fast_variance=False, dtype=dtype, name=name)


class FeedForward(nn.Module):
    """A transformer's second branch: norm, widen by `ratio`, GELU, narrow."""

    ratio: int = 4
    dtype: DTypeLike = "float32"

    @nn.compact
    def __call__(self, x: Float[Array, "*leading channels"]) -> Float[Array, "*leading channels"]:
        channels, x = x.shape[-1], layer_norm("norm", self.dtype)(x)
        x = nn.Dense(self.ratio * channels, dtype=self.dtype, kernel_init=swin_init, name="widen")(x)
        return nn.Dense(channels, dtype=self.dtype, kernel_init=swin_init, name="narrow")(gelu(x))


class SwinBlock(nn.Module):
    """Window attention and a feed-forward branch, each added to its input. `WindowAttention` explains the arguments.

    Attributes:
        drop_rate: In training, the chance that a sample skips a branch, drawn from the "noise" generator.
    """

    heads: int
    window: int = 8
    shift: int = 0
    mlp_ratio: int = 4
    drop_rate: float = 0.0
    bugs: MaskBugs = MaskBugs()
    dtype: DTypeLike = "float32"

    def __call__(
        self,
        x: Float[Array, "batch h w channels"],
        prompts: Float[Array, "batch ph pw channels"] | None = None,
        labels: Int[Array, "batch lh lw"] | None = None,
        train: bool = False,
    ) -> Float[Array, "batch h w channels"]:
        windows = Windows.cut(x, prompts, labels, self.window, self.shift, self.bugs)
        gains = None
        if train and self.drop_rate:
            kept = jax.random.bernoulli(self.make_rng("noise"), 1 - self.drop_rate, (len(x), 2))
            gains = jnp.where(kept, 1 / (1 - self.drop_rate), 0).astype(x.dtype)
            gains = gains.repeat(len(windows.tokens) // len(x), axis=0)
        return windows.tiling.join(rowwise(self, "transform", (windows, gains)))

    @nn.compact
    def transform(self, rows: tuple[Windows, Array | None]) -> Float[Array, "windows tokens channels"]:
        windows, gains = rows

        def add(tokens: Array, branch: Array, index: int) -> Array:
            return tokens + (branch if gains is None else branch * gains[:, index, None, None])

        attention = WindowAttention(self.heads, self.window, self.shift, self.bugs, self.dtype, name="attention")
        normalised = windows.replace(tokens=layer_norm("norm", self.dtype)(windows.tokens))
        tokens = add(windows.tokens, attention.attend(normalised), 0)
        return add(tokens, FeedForward(self.mlp_ratio, self.dtype, name="mlp")(tokens), 1)


class SwinStage(nn.Module):
    """Blocks `block_0`, `block_1`, ..., of which the odd ones are shifted by half a window. Each has its own prompts.

    Attributes:
        drop_rates: One for each block, or none.
        residual: Add the stage's input to its output, as TIC (Lu et al. 2022) does.
        remat: Compute each block again in the backward pass, to save memory.
    """

    depth: int
    heads: int
    window: int = 8
    mlp_ratio: int = 4
    drop_rates: tuple[float, ...] = ()
    shifted: bool = True
    residual: bool = False
    bugs: MaskBugs = MaskBugs()
    dtype: DTypeLike = "float32"
    remat: bool = False

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "batch h w channels"],
        prompts: Sequence[Array] | None = None,
        labels: Int[Array, "batch lh lw"] | None = None,
        train: bool = False,
    ) -> Float[Array, "batch h w channels"]:
        block_type = nn.remat(SwinBlock, static_argnums=(4,)) if self.remat else SwinBlock
        hidden = x
        for index in range(self.depth):
            shift = self.window // 2 if self.shifted and index % 2 else 0
            drop_rate = self.drop_rates[index] if self.drop_rates else 0.0
            block = block_type(
                self.heads, self.window, shift, self.mlp_ratio, drop_rate, self.bugs, self.dtype, name=f"block_{index}"
            )
            hidden = block(hidden, None if prompts is None else prompts[index], labels, train)
        return hidden + x if self.residual else hidden
