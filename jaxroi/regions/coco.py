"""COCO's instances, results and panoptic formats."""

import functools
import math
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.images.raster import read_raster
from jaxroi.regions.boxes import Size
from jaxroi.regions.categories import COCO_NAMES, Id, as_id, names_in
from jaxroi.regions.maps import colour_ids
from jaxroi.regions.records import Record, draw_polygons

_NUMBERED = re.compile(r"(?:coco_[a-z]+\d{4}_)?(\d{1,99})")
# Digits of compressed RLE; the last must end a number, or pycocotools reads past the string.
_COMPRESSED = re.compile(r"[0-o]*[0-O]")


class UnlistedImageError(InputError):
    """An annotations file knows nothing of an image."""


class CocoFile:
    usual_names = COCO_NAMES

    def __init__(self, content: Any, path: Path) -> None:
        self.path = path
        if isinstance(content, list):
            content = {"annotations": content}
        if not isinstance(content, dict) or not isinstance(content.get("annotations"), list):
            raise InputError(f"{path} is not COCO JSON: that is a list of results, or an object with `annotations`")
        self._entries: dict[Id | None, list[tuple[str, Any]]] = defaultdict(list)
        self._by_stem: dict[str, list[tuple[PurePosixPath, Id]]] = defaultdict(list)
        with malformed(f"{path}, `categories`"):
            categories = content.get("categories") or []
            self.names = names_in(categories)
            self._stuff = {as_id(c["id"]) for c in categories if isinstance(c, dict) and c.get("isthing") == 0}
        with malformed(f"{path}, `images`"):
            self._images = {as_id(image["id"]): image for image in content.get("images") or []}
            for key, image in self._images.items():
                # LVIS has only the address.
                if name := image.get("file_name") or image.get("coco_url"):
                    self._by_stem[_portable(name).stem].append((_portable(name), key))
        for number, entry in enumerate(content["annotations"], start=1):
            place = f"{path}, annotation {number}"
            with malformed(place):
                owner = entry["image_id"] if self._images else entry.get("image_id", entry.get("file_name"))
                self._entries[None if owner is None else as_id(owner)].append((place, entry))
        if not self._images:
            for owner in self._entries:
                if isinstance(owner, str):
                    self._by_stem[_portable(owner).stem].append((_portable(owner), owner))

    def records(self, image: Path, size: Size, batch: bool) -> list[Record]:
        key = self._identify(image, batch)
        with malformed(f"{self.path}, image {key}"):
            listed = self._images.get(key, {}) if key is not None else {}
            stated = int(listed.get("height") or size[0]), int(listed.get("width") or size[1])
            _check_size(stated, size)
        records = []
        for place, entry in self._entries.get(key, []):
            with malformed(place):
                if "segments_info" in entry:
                    records += self._segments(place, entry, size)
                else:
                    outline = entry.get("segmentation")
                    records.append(
                        self._record(place, entry, functools.partial(_draw, outline, size) if outline else None)
                    )
        return records

    def _identify(self, image: Path, batch: bool) -> Id | None:
        name = _portable(str(image.absolute()))
        # A results file may hold a whole stem with dots in it.
        namesakes = self._by_stem.get(name.stem) or [(name, key) for key in [image.stem] if key in self._entries]
        if namesakes:
            return self._closest(name, namesakes)
        number = _number(name.stem)
        if self._images:
            # Ids are often a mere count, so 7.jpg must not get the objects of a cat.jpg that has id 7.
            if (
                number in self._images
                and _number(_portable(self._images[number].get("file_name") or name.name).stem) == number
            ):
                return number
            raise UnlistedImageError(f"{self.path} does not list the image {image.name}")
        if number in self._entries or not self._entries:
            return number
        if len(self._entries) == 1 and not batch:
            (only,) = self._entries
            if only is None or (number is None and isinstance(only, int)):
                if only is not None:
                    message = f"{self.path} describes only image_id {only}, which is taken to be {image.name}"
                    warnings.warn(message, JaxroiWarning, stacklevel=2)
                return only
        if None in self._entries or (number is None and not self._by_stem):
            raise InputError(f"cannot tell which image_id in {self.path} is {image.name}; use its stem as the id")
        return image.name if number is None else number  # results leave out an image in which nothing was found

    def _closest(self, name: PurePosixPath, namesakes: list[tuple[PurePosixPath, Id]]) -> Id:
        def likeness(listed: PurePosixPath) -> tuple[int, bool]:
            folders = zip(listed.parent.parts[::-1], name.parent.parts[::-1], strict=False)
            return sum(a == b for a, b in folders), listed.suffix == name.suffix

        best = max(likeness(listed) for listed, _ in namesakes)
        keys = [key for listed, key in namesakes if likeness(listed) == best]
        if len(keys) > 1:
            raise InputError(f"{self.path} lists {len(keys)} images that could be {name.name}")
        return keys[0]

    def _record(self, place: str, entry: dict[str, Any], draw: Callable[[], np.ndarray] | None) -> Record:
        box = None
        if entry.get("bbox"):
            if not isinstance(entry["bbox"], list) or len(entry["bbox"]) != 4 or None in entry["bbox"]:
                raise ValueError("`bbox` is not a list of x, y, width and height")
            x, y, width, height = map(float, entry["bbox"])
            if 0 < min(width, height) <= max(x + width, y + height) <= 1 and min(width, height) < 1:
                raise ValueError("`bbox` looks like fractions of the image, but COCO's are in pixels")
            box = (x, y, x + width, y + height)
        elif draw is None:
            raise ValueError("it has neither `bbox` nor `segmentation`")
        category = None if entry.get("category_id") is None else as_id(entry["category_id"])
        score = None if entry.get("score") is None else float(entry["score"])
        if score is not None and not math.isfinite(score):
            raise ValueError(f"the score is {score}")
        return Record(place, category, box, draw, score, bool(int(entry.get("iscrowd") or 0)), category in self._stuff)

    def _segments(self, place: str, entry: dict[str, Any], size: Size) -> list[Record]:
        @functools.cache
        def ids() -> np.ndarray:
            folder = self.path.with_suffix("")
            samples = read_raster((folder if folder.is_dir() else self.path.parent) / entry["file_name"]).samples
            _check_size(samples.shape[:2], size)
            return samples[..., 0] if samples.shape[2] == 1 else colour_ids(samples)

        def draw(segment_id: int) -> np.ndarray:
            mask = ids() == segment_id
            if not mask.any():
                raise ValueError(f"{entry['file_name']} has no segment {segment_id}")
            return mask

        return [self._record(place, s, functools.partial(draw, int(s["id"]))) for s in entry["segments_info"]]


@contextmanager
def malformed(place: str) -> Iterator[None]:
    """Turn what goes wrong with a value from a file into an error that says where the value is."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{place}: the field {error} is missing") from error
    except (TypeError, AttributeError) as error:
        raise InputError(f"{place}: a value is of the wrong kind ({error})") from error
    except (ValueError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from error


def _portable(name: str) -> PurePosixPath:
    return PurePosixPath(unicodedata.normalize("NFC", name).strip().casefold().replace("\\", "/"))


def _number(stem: str) -> int | None:
    match = _NUMBERED.fullmatch(stem)
    return int(match[1]) if match else None


def _check_size(stated: tuple[int, ...], size: Size) -> None:
    if stated != tuple(size):
        raise ValueError(f"made for size {stated[1]}×{stated[0]}, but the upright image is {size[1]}×{size[0]}")


def _draw(segmentation: Any, size: Size) -> np.ndarray:
    if isinstance(segmentation, list):
        return draw_polygons(segmentation if isinstance(segmentation[0], list) else [segmentation], size)
    height, width = map(int, segmentation["size"])
    _check_size((height, width), size)
    counts = segmentation["counts"]
    if isinstance(counts, list):
        if min(counts) >= 0 and sum(map(int, counts)) == height * width:
            return coco_mask.decode(coco_mask.frPyObjects({"size": size, "counts": counts}, *size)).view(bool)
    elif _COMPRESSED.fullmatch(counts):
        mask = coco_mask.decode({"size": size, "counts": counts})
        # pycocotools accepts runs that stop short of the end.
        if coco_mask.encode(mask)["counts"].decode() == counts:
            return mask.view(bool)
    raise ValueError("the run lengths of its RLE mask do not add up to the image")
