"""Multi-scale structural similarity (Wang, Simoncelli and Bovik, 2003), as a metric and as a loss."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxroi.errors import InputError

_EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_WINDOW, _DEVIATION = 11, 1.5
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01**2, 0.03**2
_LEAST_TERM = 1e-6  # A term can be negative, and a fractional power has no finite slope at zero.

SMALLEST_SIDE = (_WINDOW - 1) * 2 ** (len(_EXPONENTS) - 1) + 1
"""The window must fit the coarsest of the five scales."""


def ms_ssim(
    x: Float[Array | np.ndarray, "*batch H W channels"], y: Float[Array | np.ndarray, "*batch H W channels"]
) -> Float[Array, "*batch"]:
    """For images from 0 to 1, the mean over channels; 1 if they are equal. It works under jit, grad and vmap.

    Sides must be `SMALLEST_SIDE`, 161 pixels, or more. An odd side repeats its last pixel before it is halved.
    """
    if x.shape != y.shape or x.ndim < 3:
        raise InputError(f"MS-SSIM compares two arrays of one shape, ... × H × W × C, not {x.shape} and {y.shape}")
    if min(x.shape[-3:-1]) < SMALLEST_SIDE:
        raise InputError(f"MS-SSIM needs sides of {SMALLEST_SIDE} pixels or more, not {x.shape[-2]}×{x.shape[-3]}")
    a, b = (jnp.moveaxis(jnp.asarray(image, jnp.float32), -1, -3) for image in (x, y))
    # In sums and differences, the small quantity that tells good images apart is computed directly, not by cancelling.
    total, gap = a + b - 1, a - b
    similarity = jnp.ones(a.shape[:-2], jnp.float32)
    for exponent in _EXPONENTS:
        mean_total, mean_gap, total_squared, gap_squared = _blur(jnp.stack([total, gap, total**2, gap**2]))
        term = _agreement(total_squared - mean_total**2, gap_squared - mean_gap**2, _CONTRAST_FLOOR)
        if exponent == _EXPONENTS[-1]:
            term *= _agreement((mean_total + 1) ** 2, mean_gap**2, _LUMINANCE_FLOOR)
        similarity *= jnp.maximum(term.mean(axis=(-2, -1)), _LEAST_TERM) ** exponent
        total, gap = _halve(total), _halve(gap)
    return similarity.mean(axis=-1)


def _agreement(of_sum: Array, of_difference: Array, floor: float) -> Array:
    """(2ab + floor) / (a² + b² + floor), from (a + b)² and (a - b)²."""
    return 1 - 2 * of_difference / (of_sum + of_difference + 2 * floor)


def _blur(planes: Array) -> Array:
    """A Gaussian window without padding. Shifted slices stay float32 where a convolution might not."""
    taps = np.exp(-0.5 * ((np.arange(_WINDOW) - _WINDOW // 2) / _DEVIATION) ** 2)
    weights = (taps / taps.sum()).tolist()
    rows, columns = (side - _WINDOW + 1 for side in planes.shape[-2:])
    planes = sum((w * planes[..., i : i + rows, :] for i, w in enumerate(weights)), jnp.zeros((), jnp.float32))
    return sum((w * planes[..., i : i + columns] for i, w in enumerate(weights)), jnp.zeros((), jnp.float32))


def _halve(planes: Array) -> Array:
    *leading, height, width = planes.shape
    planes = jnp.pad(planes, [(0, 0)] * len(leading) + [(0, height % 2), (0, width % 2)], mode="edge")
    return planes.reshape(*leading, -(-height // 2), 2, -(-width // 2), 2).mean(axis=(-3, -1))
