"""The names of categories, and choosing among them."""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from jaxroi.errors import InputError
from jaxroi.regions.textfiles import fold, is_json, parse_json, read_text

Id = int | str

# The 80 object categories of COCO 2017 (Lin et al., CC BY 4.0). Its ids have gaps; YOLO counts the same list from 0.
_COCO_LIST = (
    "person, bicycle, car, motorcycle, airplane, bus, train, truck, boat, traffic light, fire hydrant, stop sign, "
    "parking meter, bench, bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe, backpack, umbrella, "
    "handbag, tie, suitcase, frisbee, skis, snowboard, sports ball, kite, baseball bat, baseball glove, skateboard, "
    "surfboard, tennis racket, bottle, wine glass, cup, fork, knife, spoon, bowl, banana, apple, sandwich, orange, "
    "broccoli, carrot, hot dog, pizza, donut, cake, chair, couch, potted plant, bed, dining table, toilet, tv, "
    "laptop, mouse, remote, keyboard, cell phone, microwave, oven, toaster, sink, refrigerator, book, clock, vase, "
    "scissors, teddy bear, hair drier, toothbrush"
)
_COCO_IDS = [number for number in range(1, 91) if number not in (12, 26, 29, 30, 45, 66, 68, 69, 71, 83)]
COCO_NAMES: dict[Id, str] = dict(zip(_COCO_IDS, _COCO_LIST.split(", "), strict=True))
YOLO_NAMES: dict[Id, str] = dict(enumerate(COCO_NAMES.values()))


def as_id(value: object) -> Id:
    """7, 7.0 and "007" are one id."""
    if isinstance(value, str):
        value = value.strip()
        return int(value) if value.isdecimal() and len(value) < 100 else value
    if isinstance(value, int | float) and value % 1 == 0:
        return int(value)
    raise ValueError(f"{value!r} is not an id")


def read_names(path: Path) -> dict[Id, str]:
    """From one name a line, a data set's YAML with `names`, or JSON with COCO's `categories`."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty")
    try:
        if is_json(text, path):
            return names_in(parse_json(text, path))
        if path.suffix.lower() in (".yaml", ".yml"):
            # The base loader leaves every scalar a string, so that a class called "no" keeps its name.
            return names_in(yaml.load(text, yaml.BaseLoader)["names"])
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: not valid YAML: {error.problem}") from error
    except (yaml.YAMLError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} has no usable list of `names` or `categories`") from error
    return names_in([line for line in text.splitlines() if line.strip()])


def names_in(listing: Any) -> dict[Id, str]:
    if isinstance(listing, dict):
        listing = listing.get("categories", listing.get("names", listing))
    if isinstance(listing, dict):
        pairs = list(listing.items())
    elif isinstance(listing, list):
        pairs = [
            (item["id"], item.get("name")) if isinstance(item, dict) else (i, item) for i, item in enumerate(listing)
        ]
    else:
        raise TypeError("the categories are not a list")
    if any(isinstance(name, list | dict) for _, name in pairs):
        raise TypeError("a category's name is not text")
    return {as_id(key): ("" if name is None else str(name).strip()) or str(key) for key, name in pairs}


def choose(wanted: Iterable[Id], names: Mapping[Id, str], source: str, *, any_number: bool) -> set[Id]:
    """The ids of the categories that are wanted by name or by number."""
    chosen: set[Id] = set()
    for category in map(str, wanted):
        matches = {key for key, name in names.items() if fold(name) == fold(category)}
        number = as_id(category)
        if not matches and (number in names or (any_number and isinstance(number, int))):
            matches = {number}
        if not matches:
            known = sorted(set(names.values()))
            close = difflib.get_close_matches(fold(category), known)
            hint = f"did you mean {' or '.join(close)}?" if close else f"there are {', '.join(known[:12])}"
            more = f" and {len(known) - 12} more" if not close and len(known) > 12 else ""
            raise InputError(f"there is no category {category!r} in {source}; {hint}{more}")
        chosen |= matches
    return chosen
