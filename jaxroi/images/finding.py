"""The image files below a folder."""

import os
from pathlib import Path

from PIL import Image

from jaxroi.errors import InputError
from jaxroi.files import PathLike
from jaxroi.images.raster import FORMATS


def find_images(folder: PathLike) -> list[Path]:
    """Every file below `folder` with an image suffix in any case, sorted. Hidden files and folders are left out."""
    suffixes = {suffix for suffix, name in Image.registered_extensions().items() if name in FORMATS}
    found: list[Path] = []
    visited = set()
    for parent, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
        # Data sets are often assembled from links, and a link may lead back up.
        visited.add(os.path.realpath(parent))
        folders[:] = sorted(
            name for name in folders if name[0] != "." and os.path.realpath(Path(parent, name)) not in visited
        )
        found += [Path(parent, name) for name in names if name[0] != "." and Path(name).suffix.lower() in suffixes]
    return sorted(found)


def _refuse(error: OSError) -> None:
    raise InputError(f"cannot list {error.filename}: {error.strerror}") from error
