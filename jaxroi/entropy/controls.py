"""The inputs of a model beside the image."""

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array

LATENT_STRIDE = 16
"""Pixels per latent position, in every family."""

SKIP = -1
"""The stream of positions that are not coded."""

SHARED = -2
"""The stream that every group needs."""


class Controls(struct.PyTreeNode):
    """Arrays for an image of H×W whose latent is h×w. The decoder has the first four.

    Attributes:
        quality: `batch`, from 0 to 1.
        groups: `batch h w` labels from 0 up; `SKIP` on padding, for models that leave padding out.
        factor: `batch h w`, by which the latent is divided before coding (Ahonen et al.); 1 changes nothing.
        levels: `batch h w` integers: the importance as `lite` sends it, 2^(-level/2).
        importance: `batch H W` in [0, 1]. None in the decoder, and for models that do not read it.
        segments: `batch H W` labels from 0 up, which `segpic` trains with. None means its grid.
    """

    quality: Array
    groups: Array
    factor: Array
    levels: Array
    importance: Array | None = None
    segments: Array | None = None

    @classmethod
    def plain(cls, batch: int, height: int, width: int, quality: float = 0.5) -> "Controls":
        """One group and equal importance everywhere, for images of `height` × `width` pixels."""
        grid = (batch, height // LATENT_STRIDE, width // LATENT_STRIDE)
        return cls(
            quality=jnp.full((batch,), quality, jnp.float32),
            groups=jnp.zeros(grid, jnp.int32),
            factor=jnp.ones(grid, jnp.float32),
            levels=jnp.zeros(grid, jnp.int32),
            importance=jnp.ones((batch, height, width), jnp.float32),
        )
