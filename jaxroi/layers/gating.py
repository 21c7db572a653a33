"""The window attention module of Zou et al. 2022, and the bottleneck that it is made of."""

from collections.abc import Callable

import flax.linen as nn
import jax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxroi.layers.attention import WindowAttention
from jaxroi.layers.convolution import Conv, ConvStack, gelu


def bottleneck(channels: int, hidden: int, activation: Callable, dtype: DTypeLike, name: str) -> ConvStack:
    return ConvStack((hidden, hidden, channels), (1, 3, 1), activation=activation, dtype=dtype, name=name)


class WindowAttentionModule(nn.Module):
    """`x + trunk(x) · sigmoid(gate(x))`. Both are `units` residual units; shifted attention comes before the gate's."""

    heads: int = 8
    window: int = 8
    units: int = 3
    dtype: DTypeLike = "float32"

    @nn.compact
    def __call__(self, x: Float[Array, "batch h w channels"]) -> Float[Array, "batch h w channels"]:
        channels = x.shape[-1]

        def residual_units(hidden: Array, name: str) -> Array:
            for index in range(self.units):
                hidden = gelu(hidden + bottleneck(channels, channels // 2, gelu, self.dtype, f"{name}_{index}")(hidden))
            return hidden

        attended = x + WindowAttention(self.heads, self.window, self.window // 2, dtype=self.dtype, name="attention")(x)
        gate = Conv(channels, dtype=self.dtype, name="gate")(residual_units(attended, "gate"))
        return x + residual_units(x, "trunk") * jax.nn.sigmoid(gate)
