"""The distortion of one decoded image."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxroi.errors import InputError
from jaxroi.images import read_image
from jaxroi.regions import read_mask


def squared_error(original: Any, decoded: Any) -> Float[np.ndarray, "height width"]:
    """For each pixel, the mean over R, G and B, in 8-bit levels."""
    a, b = read_image(original), read_image(decoded)
    if a.size != b.size:
        raise InputError(f"the original is {a.size[1]}×{a.size[0]}, but the decoded image is {b.size[1]}×{b.size[0]}")
    difference = a.rgb.astype(np.int32) - b.rgb
    return np.einsum("hwc,hwc->hw", difference, difference) / 3


def weighted_decibels(error: Float[np.ndarray, "height width"], weights: np.ndarray | None = None) -> float:
    mean = np.average(error, weights=weights)
    return 10 * math.log10(255**2 / mean) if mean else math.inf


def psnr(original: Any, decoded: Any, mask: Any = None) -> float:
    """RGB PSNR in dB of two images in any form that `read_image` takes. Alpha is left out; equal images give infinity.

    `mask`, H×W in [0, 1], weighs each pixel's squared error. So `roi` gives the ROI's PSNR, `1 - roi` the
    background's, and `α * roi + β * (1 - roi)` the weighted PSNR of Kao et al.
    """
    error = squared_error(original, decoded)
    weights = None if mask is None else read_mask(mask, (error.shape[0], error.shape[1]))
    if weights is not None and not weights.any():
        raise InputError("the mask is empty, so there is no PSNR inside it")
    return weighted_decibels(error, weights)
