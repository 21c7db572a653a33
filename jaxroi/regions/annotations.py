"""A detector's output or a data set's annotations, filtered, for one image at a time."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.files import PathLike
from jaxroi.regions.boxes import Size, check_margin, pixel_box, window
from jaxroi.regions.categories import Id, as_id, choose, read_names
from jaxroi.regions.coco import CocoFile, malformed
from jaxroi.regions.instances import Instance, mask_patch
from jaxroi.regions.records import Record
from jaxroi.regions.textfiles import is_json, parse_json, read_text
from jaxroi.regions.yolo import YoloFiles


@dataclass(frozen=True)
class Annotations:
    """Made by `read_annotations`."""

    _source: CocoFile | YoloFiles
    _names: Mapping[Id, str]
    _chosen: set[Id] | None
    _min_score: float
    _margin: int
    _masks: bool
    _crowds: bool
    _batch: bool

    def instances(self, image: PathLike, size: Size) -> list[Instance]:
        """The objects of the image with this file name that pass the filters, clipped to it, in the file's order."""
        image = Path(image)
        records = self._source.records(image, size, self._batch)
        instances = []
        for record in filter(self._passes, records):
            with malformed(record.place):
                instances.append(self._instance(record, size))
        if not instances:
            cause = f"none of its {len(records)} passes the score and category filters" if records else "none is listed"
            message = f"no objects for {image.name} in {self._source.path}: {cause}"
            warnings.warn(message, JaxroiWarning, stacklevel=2)
        return instances

    def _passes(self, record: Record) -> bool:
        wanted = not record.stuff if self._chosen is None else record.category in self._chosen
        confident = record.score is None or record.score >= self._min_score
        return wanted and confident and (self._crowds or not record.crowd)

    def _instance(self, record: Record, size: Size) -> Instance:
        category = None if record.category is None else self._names.get(record.category, str(record.category))
        patch = mask_patch(record.draw(), self._margin) if record.draw and (self._masks or not record.box) else None
        mask = None
        if patch and self._masks:
            # Fresh zeros take no memory until they are written to.
            mask = np.zeros(size, bool)
            mask[window(patch.box)] = patch.values
        if record.box:
            x0, y0, x1, y1 = record.box
            # Real data sets have a few boxes of no width or height. They get one pixel.
            (x0, x1), (y0, y1) = ((a - 1e-3, b + 1e-3) if a == b else (a, b) for a, b in ((x0, x1), (y0, y1)))
            box = pixel_box((x0, y0, x1, y1), size, self._margin)
        elif patch:
            box = patch.box
        else:
            raise ValueError("it has no box, and its mask is empty")
        return Instance(box, mask, category, record.score)


def read_annotations(
    path: PathLike,
    *,
    min_score: float | int = 0.5,
    categories: Id | Sequence[Id] | None = None,
    margin: int = 0,
    masks: bool = True,
    crowds: bool = True,
    names: PathLike | None = None,
    batch: bool = False,
) -> Annotations:
    """Parse COCO JSON (results, instances or panoptic), or open a YOLO text file or a folder of them.

    Args:
        min_score: objects with a lower score are left out; those with no score stay.
        categories: names or numbers to keep. By default all, except a panoptic file's stuff.
        margin: pixels by which each box and mask grows.
        masks: use an object's outline where it has one; otherwise only its box.
        crowds: keep COCO's crowd regions.
        names: a file of category names, for formats that hold only numbers.
        batch: several images will be looked up, so a file about one image must match that image's name.
    """
    path = Path(path)
    check_margin(margin)
    if not (math.isfinite(min_score) and 0 <= min_score <= 1):
        raise InputError(f"the least score must be from 0 to 1, not {min_score}")
    source = _open(path)
    known = source.names if names is None else read_names(Path(names))
    wanted = [categories] if isinstance(categories, int | str) else list(categories or [])
    chosen = None
    if wanted:
        origin = str(names or path)
        if not known and any(isinstance(as_id(str(category)), str) for category in wanted):
            known, origin = source.usual_names, f"COCO's 80, which are assumed because {path} names none"
            warnings.warn(f"{path} names no categories, so COCO's 80 are assumed", JaxroiWarning, stacklevel=2)
        chosen = choose(wanted, known, origin, any_number=not known or known is source.usual_names)
    return Annotations(source, known, chosen, float(min_score), margin, masks, crowds, batch)


def _open(path: Path) -> CocoFile | YoloFiles:
    if path.is_dir():
        return YoloFiles(path)
    if path.suffix.lower() in (".png", ".npy"):
        raise InputError(f"{path} is a mask or label map, not annotations; for a panoptic PNG, give its JSON file")
    text = read_text(path)
    return CocoFile(parse_json(text, path), path) if is_json(text, path) else YoloFiles(path)
