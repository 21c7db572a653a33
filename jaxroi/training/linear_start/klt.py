"""A linear codec in four levels, each a Karhunen-Loève transform (KLT) of 2×2 positions of the level before."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

GREY = 0.5


class Level(NamedTuple):
    """`basis` is orthonormal, with its strongest component first. `spread` is each component's standard deviation."""

    basis: Float[np.ndarray, "2 2 inputs outputs"]
    spread: Float[np.ndarray, " outputs"]


class Channels(NamedTuple):
    """For each channel of a latent: its standard deviation, and how far it is a mean colour, from 0 to 1."""

    spread: Float[np.ndarray, " channels"]
    flat: Float[np.ndarray, " channels"]


def flat_shares(levels: Sequence[Level]) -> Float[np.ndarray, " components"]:
    """How much of each of the last level's components is one flat colour."""
    response = np.eye(3)
    for level in levels:
        response = response @ level.basis.sum(axis=(0, 1)) / 2
    return np.square(response).sum(axis=0)


def fit_levels(images: Float[np.ndarray, "count H W 3"], most: Sequence[int]) -> list[Level]:
    """Transforms of `images - GREY`, each keeping at most so many components."""
    levels, maps = [], images.astype(np.float32) - GREY
    for wanted in most:
        count, height, width, channels = maps.shape
        blocks = maps.reshape(count, height // 2, 2, width // 2, 2, channels).swapaxes(2, 3)
        rows = blocks.reshape(-1, 4 * channels).astype(np.float64)
        variances, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
        variances, vectors = variances[::-1][:wanted], vectors[:, ::-1][:, :wanted]
        # The floor is the noise of 8-bit pixels, and stands in for components that flat images lack.
        levels.append(Level(vectors.reshape(2, 2, channels, -1), np.sqrt(np.maximum(variances, 1 / 255**2 / 12))))
        maps = (rows @ vectors).reshape(count, height // 2, width // 2, -1)
    return levels
