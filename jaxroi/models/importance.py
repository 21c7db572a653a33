"""From a pixel's importance to the controls at latent size. Takes NumPy arrays, or traced JAX arrays."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxroi.entropy import LATENT_STRIDE

COARSEST_LEVEL = 20
LEAST_IMPORTANCE = 2 ** (-COARSEST_LEVEL / 2)

_SPILL = 0.08
"""The share of a lapped block's error that falls in each neighbouring half block."""

AnyArray = Array | np.ndarray


def namespace(*arrays: object) -> ModuleType:
    """NumPy unless an array is JAX's, so that preparing a file's controls compiles nothing."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def block_means(grid: Float[AnyArray, "batch H W"], side: int) -> Float[AnyArray, "batch h w"]:
    batch, height, width = grid.shape
    return grid.reshape(batch, height // side, side, width).mean(axis=2).reshape(batch, -1, width // side, side).mean(3)


def importance_levels(importance: Float[AnyArray, "batch H W"]) -> Int[AnyArray, "batch h w"]:
    """`Controls.levels`: the mean weight on the pixels that each block's error reaches, in half powers of two."""
    xp = namespace(importance)
    weight = block_means(importance, LATENT_STRIDE // 2)
    for _ in range(2):
        padded = xp.pad(weight, ((0, 0), (1, 1), (0, 0)), mode="edge")
        inner, outer = padded[:, 1:-1:2] + padded[:, 2::2], padded[:, :-2:2] + padded[:, 3::2]
        weight = ((0.5 - _SPILL) * inner + _SPILL * outer).swapaxes(1, 2)
    return xp.round(-2 * xp.log2(xp.clip(weight, LEAST_IMPORTANCE, 1))).astype(np.int32)
