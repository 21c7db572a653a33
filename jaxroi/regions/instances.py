"""Objects in an image, and the many ways in which a caller can list them."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Shaped
from PIL import Image

from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.images.arrays import as_numbers
from jaxroi.regions.boxes import Box, Size, as_boxes, bounding_box, grow, pixel_box, window
from jaxroi.regions.maps import read_mask


@dataclass(frozen=True, eq=False)
class Instance:
    """One object. Its region is the mask where it has one, and otherwise the box."""

    box: tuple[float | int, ...]  # X0, Y0, X1, Y1
    mask: Shaped[np.ndarray, "height width"] | None = None  # of the whole image
    category: str | None = None
    score: float | None = None


@dataclass(frozen=True, eq=False)
class Patch:
    """A region cut down to its bounding box, so that many small objects in a large image cost little."""

    box: Box
    values: np.ndarray | None = None  # None fills the box


def patches(regions: object, size: Size, margin: int = 0) -> Iterator[Patch | None]:
    """One patch for each box, mask or instance in `regions`; None for a mask with nothing in it."""
    items = _items(regions, size)
    if not items:
        warnings.warn("no boxes, masks or instances were given, so all is background", JaxroiWarning, stacklevel=3)
    for item in items:
        if isinstance(item, Instance) and item.mask is None:
            yield Patch(pixel_box(item.box, size, margin))
        else:
            mask: Any = item.mask if isinstance(item, Instance) else item
            ready = isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == tuple(size)
            yield mask_patch(mask if ready else read_mask(mask, size), margin)


def mask_patch(mask: Shaped[np.ndarray, "height width"], margin: int) -> Patch | None:
    tight = bounding_box(mask)
    if tight is None:
        return None
    box = pixel_box(tight, (mask.shape[0], mask.shape[1]), margin)
    return Patch(box, grow(mask[window(box)], margin))


def _items(regions: object, size: Size) -> list[Any]:
    """A flat list of masks and instances."""
    if _is_named(regions):
        return [regions]
    if isinstance(regions, Iterator):
        regions = list(regions)
    if isinstance(regions, list | tuple) and any(_is_named(item) or getattr(item, "ndim", 0) > 1 for item in regions):
        return [item for part in regions for item in _items(part, size)]
    array = as_numbers(regions, "a region")
    if array.shape[:2] == tuple(size) and (array.ndim == 2 or array.shape[1:] != tuple(size)):
        return [array]
    if array.ndim in (3, 4) and array.shape[-2:] == tuple(size):
        return list(array.reshape(-1, *size))
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 4 and array.dtype != bool):
        return [Instance(tuple(box)) for box in as_boxes(array).tolist()]
    if array.ndim == 2 and array.shape[1] in (5, 6):
        raise InputError(f"a region of shape {array.shape} is neither a mask of shape {tuple(size)} nor N×4 boxes")
    return [array]


def _is_named(item: object) -> bool:
    return isinstance(item, Instance | str | os.PathLike | Image.Image)
