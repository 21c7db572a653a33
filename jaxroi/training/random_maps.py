"""Random importance maps and group maps to train with."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxroi.entropy import LATENT_STRIDE


def random_objects(random: np.random.Generator, size: int) -> Float[np.ndarray, "size size"]:
    """A few boxes and tilted ellipses, a quarter of them soft, on a background of importance 0.004 to 1."""
    rows, columns = np.ogrid[:size, :size]
    roi = np.zeros((size, size), np.float32)
    for _ in range(random.integers(1, 4)):
        down, across = rows - random.uniform(0, size), columns - random.uniform(0, size)
        height, width = random.uniform(0.12, 0.6, 2) * size
        if random.random() < 0.4:
            distance = np.maximum(np.abs(down) / height, np.abs(across) / width)
        else:
            angle = random.uniform(0, np.pi)
            cos, sin = np.cos(angle), np.sin(angle)
            distance = np.hypot((cos * down + sin * across) / height, (cos * across - sin * down) / width)
        shape = np.clip(1.5 - distance, 0, 1) if random.random() < 0.25 else distance < 1
        roi = np.maximum(roi, shape)
    background = 0.004 ** random.random()
    return (background + (1 - background) * roi).astype(np.float32)


def random_groups(random: np.random.Generator, size: int) -> Int[np.ndarray, "h w"]:
    """Feng et al.'s maps: connected unions of rectangles, two or three 32-pixel cells a side, at latent size."""
    cells = -(-size // 32)
    covered = np.zeros((cells, cells), bool)
    for row, column in np.argwhere(random.random((cells, cells)) < 0.1):
        covered[row : row + random.integers(2, 4), column : column + random.integers(2, 4)] = True
    labels = ndimage.label(covered)[0].repeat(2, axis=0).repeat(2, axis=1)
    return labels[: size // LATENT_STRIDE, : size // LATENT_STRIDE].astype(np.int32)
