"""TIC's context model: attention over the part of a 5×5 neighbourhood that comes earlier in raster order."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxroi.layers.attention import relative_bias, swin_init
from jaxroi.layers.swin import FeedForward, layer_norm


class CausalAttention(nn.Module):
    """Features at some flat `positions` of a latent, from its earlier values within `reach` rows and columns.

    The model attends over the whole neighbourhood with its centre and later tokens set to zero, and sums the outputs.
    Those blank tokens differ only in their position bias, so here they are projected once and are one key.
    """

    features: int
    heads: int = 16
    reach: int = 2

    @nn.compact
    def __call__(
        self, y_hat: Float[Array, "batch h w channels"], positions: Int[Array, " n"]
    ) -> Float[Array, "batch n features"]:
        batch, height, width, channels = y_hat.shape
        size = 2 * self.reach + 1
        earlier = size * size // 2
        down, across = np.divmod(np.arange(earlier), size)
        rows = positions[:, None] // width + down - self.reach
        columns = positions[:, None] % width + across - self.reach
        inside = ((rows >= 0) & (columns >= 0) & (columns < width))[..., None]
        neighbours = jnp.where(inside[..., 0], rows * width + columns, 0)

        norm, dense = layer_norm("norm"), nn.Dense(3 * channels, kernel_init=swin_init, name="qkv")
        flat = y_hat.reshape(batch, height * width, channels)
        tokens = jnp.where(inside, flat[:, neighbours], 0)
        blank = dense(norm(jnp.zeros(channels)))
        # Project whichever is fewer: all the tokens of the map, or those around these positions.
        qkv = dense(norm(flat))[:, neighbours] if neighbours.size > height * width else dense(norm(tokens))
        qkv = jnp.concatenate([jnp.where(inside, qkv, blank), jnp.broadcast_to(blank, qkv[:, :, :1].shape)], axis=2)
        queries, keys, values = jnp.moveaxis(qkv.reshape(*qkv.shape[:3], 3, self.heads, -1), 3, 0)

        table = self.param("position_bias", nn.initializers.zeros, ((2 * size - 1) ** 2, self.heads))
        bias = relative_bias(jnp.asarray(table), size)
        bias = jnp.concatenate([bias[..., :earlier], jax.nn.logsumexp(bias[..., earlier:], -1, keepdims=True)], axis=-1)
        products = jnp.einsum("bnqhd,bnkhd->bnhqk", queries, keys) * (channels // self.heads) ** -0.5
        weights = jax.nn.softmax(products[..., np.minimum(np.arange(size * size), earlier), :] + bias).sum(axis=-2)
        attended = (weights.swapaxes(-1, -2)[..., None] * values).sum(axis=2)
        total = attended.reshape(batch, -1, channels) + tokens.sum(axis=2)
        total = total + FeedForward(name="mlp")(total)
        return nn.Dense(self.features, kernel_init=swin_init, name="projection")(total)
