"""YOLO's text files: one for each image, one object a line, in fractions of the image."""

import functools
import re
import unicodedata
from collections import defaultdict
from pathlib import Path

import numpy as np

from jaxroi.errors import InputError
from jaxroi.regions.boxes import Size
from jaxroi.regions.categories import YOLO_NAMES, Id, read_names
from jaxroi.regions.records import Record, draw_polygons
from jaxroi.regions.textfiles import read_text

_NAMES_FILES = ("classes.txt", "obj.names", "data.yaml", "dataset.yaml")
_LAYOUT = (
    "a YOLO line is a class, then centre x, centre y, width and height or a polygon's corners, then an optional score"
)


class YoloFiles:
    usual_names = YOLO_NAMES

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[str, list[Path]] = defaultdict(list)
        for file in sorted(path.rglob("*.[tT][xX][tT]")) if path.is_dir() else [path]:
            self._files[_stem(file)].append(file)
        if not self._files:
            raise InputError(f"the folder {path} holds no YOLO .txt files")

    @functools.cached_property
    def names(self) -> dict[Id, str]:
        folder = (self.path if self.path.is_dir() else self.path.parent).absolute()
        # A data set's root is above labels/, labels/val/ or val/labels/.
        above = list(folder.parents)[:2] if "labels" in folder.parts[-2:] else []
        found = (place / name for place in [folder, *above] for name in _NAMES_FILES if (place / name).is_file())
        return next(map(read_names, found), {})

    def records(self, image: Path, size: Size, batch: bool) -> list[Record]:
        files = self._files.get(_stem(image), [])
        if not self.path.is_dir():
            if batch and not files:
                raise InputError(f"{self.path} is for one image, not for {image.name}; give the folder of .txt files")
            files = [self.path]
        if len(files) > 1:
            files = [file for file in files if file.parent.name == image.absolute().parent.name]
            if len(files) != 1:
                raise InputError(f"several files below {self.path} are called {image.stem}.txt; give one's own folder")
        # YOLO writes no file for an image in which it finds nothing.
        return [
            _record(line, f"{file}, line {number}", size)
            for file in files
            for number, text in enumerate(read_text(file).splitlines(), start=1)
            if (line := text.partition("#")[0].strip().strip(",;"))
        ]


def _stem(path: Path) -> str:
    return unicodedata.normalize("NFC", path.stem)


def _record(line: str, place: str, size: Size) -> Record:
    fields = line.replace(";", " ").split()
    # Where spaces already separate the fields, a comma between digits is a decimal comma.
    spaced = len(fields) >= 5
    fields = [field.strip(",").replace(",", ".") for field in fields] if spaced else re.split(r"\s*,\s*|\s+", line)
    try:
        category, *values = (float(field.strip('"')) for field in fields)
    except ValueError:
        raise InputError(f"{place}: {line[:60]!r} is not all numbers; {_LAYOUT}") from None
    if len(values) < 4 or category < 0 or not category.is_integer():
        raise InputError(f"{place}: cannot read {line[:60]!r}; {_LAYOUT}")
    score = values.pop() if len(values) % 2 else None
    # Detectors overshoot the edges a little.
    if not all(-0.5 <= value <= 1.5 for value in values) or not 0 <= (score or 0) <= 1:
        raise InputError(f"{place}: coordinates and scores must be fractions from 0 to 1, not pixels or percentages")
    points = np.reshape(values, (-1, 2)) * size[::-1]
    if len(points) == 2:
        centre, extent = points
        corners, draw = [centre - extent / 2, centre + extent / 2], None
    else:
        corners, draw = [points.min(axis=0), points.max(axis=0)], functools.partial(draw_polygons, [points], size)
    return Record(place, int(category), tuple(np.ravel(corners).tolist()), draw, score)
