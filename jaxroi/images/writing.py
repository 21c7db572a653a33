"""Pictures to the bytes of an image file."""

import io
import warnings
from typing import Any

import numpy as np
from PIL import Image

from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.images.guard import pillow_allows, pillow_errors
from jaxroi.images.picture import Picture, read_image
from jaxroi.images.raster import ImageSource

# The picture has been through one lossy codec, so each format is used at its most faithful.
_OPTIONS: dict[str, dict[str, Any]] = {
    "AVIF": {"quality": 100, "subsampling": "4:4:4"},
    "JPEG": {"quality": 98, "subsampling": "4:4:4"},
    "TIFF": {"compression": "tiff_adobe_deflate"},
    "WEBP": {"lossless": True, "exact": True},
}
_LOSSY = ("AVIF", "JPEG")
_LONGEST_SIDES = {"GIF": 65535, "JPEG": 65500, "WEBP": 16383}


def encode_image(array: Picture | ImageSource, suffix: str = ".png") -> bytes:
    """The file for a suffix such as ".webp"; PNG for an empty one. A format that would lose something is refused."""
    suffix = "." + (suffix.lower().lstrip(".") or "png")
    name = Image.registered_extensions().get(suffix, "")
    if name not in Image.SAVE:
        raise InputError(f"no image format that can be written has the suffix {suffix}; use .png")
    picture = read_image(array, max_pixels=2**62)
    refusal = f"{name} cannot hold this picture (use .png)"
    if max(picture.size) > _LONGEST_SIDES.get(name, 2**31 - 1):
        raise InputError(f"{refusal}: a side of {max(picture.size)} pixels is too long")
    if picture.alpha is not None and name == "JPEG":
        raise InputError(f"{refusal}: it has no alpha channel")
    file = io.BytesIO()
    with pillow_errors(refusal):
        Image.fromarray(picture.array).save(file, name, **_OPTIONS.get(name, {}))
        loss = None if name == "PNG" else _loss(picture, file, name)
    if loss:
        raise InputError(f"{refusal}: {loss}")
    if name in _LOSSY:
        warnings.warn(f"{name} adds a loss of its own; .png keeps the pixels exactly", JaxroiWarning, stacklevel=2)
    return file.getvalue()


def _loss(picture: Picture, file: io.BytesIO, name: str) -> str | None:
    """Read the file back, because Pillow drops alpha, colours and even pixels without a word."""
    height, width = picture.size
    if name not in Image.OPEN or name == "EPS":
        return "it is not a format of pixels that can be read back"
    with pillow_allows(height * width):
        written = np.asarray(Image.open(file, formats=[name]).convert("RGBA"))
    if written.shape[:2] != picture.size:
        return "its size would change"
    if picture.alpha is not None and not np.array_equal(written[..., 3], picture.alpha):
        return "its alpha channel would be lost"
    if name not in _LOSSY and not np.array_equal(written[..., :3], picture.rgb):
        return "it has too many colours"
    return None
