"""What the readers of every annotation format give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool
from pycocotools import mask as coco_mask

from jaxroi.regions.boxes import Size
from jaxroi.regions.categories import Id


@dataclass(frozen=True)
class Record:
    """One annotation. Its mask is drawn only if it passes the filters."""

    place: str  # for messages
    category: Id | None
    box: tuple[float, ...] | None  # X0, Y0, X1, Y1 in pixels
    draw: Callable[[], np.ndarray] | None = None
    score: float | None = None
    crowd: bool = False
    stuff: bool = False


def draw_polygons(polygons: list[Any], size: Size) -> Bool[np.ndarray, "height width"]:
    """Fill polygons, each x0, y0, x1, y1, … in pixels, as COCO does."""
    outlines = [np.asarray(polygon, np.float64).ravel() for polygon in polygons]
    # pycocotools walks along every edge, so a wild corner would take all memory.
    if any(outline.size % 2 or not (np.abs(outline) <= 10 * max(size) + 1000).all() for outline in outlines):
        raise ValueError("a polygon has an odd number of coordinates, or a corner far outside the image")
    # It would also take a polygon of two points for a box.
    areas = [outline.tolist() for outline in outlines if outline.size >= 6]
    if not areas:
        return np.zeros(size, bool)
    return coco_mask.decode(coco_mask.merge(coco_mask.frPyObjects(areas, *size))).view(bool)
