"""Any image as a viewer shows it: upright, 8-bit sRGB."""

import os
import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.images.arrays import as_channels_last, check_unit_range
from jaxroi.images.colour import to_srgb
from jaxroi.images.guard import check_pixels
from jaxroi.images.raster import MAX_PIXELS, ImageSource, read_raster, to_uint8


@dataclass(frozen=True, eq=False)
class Picture:
    rgb: UInt8[np.ndarray, "height width 3"]  # three equal channels if grey
    grey: bool = False
    alpha: UInt8[np.ndarray, "height width"] | None = None

    @property
    def size(self) -> tuple[int, int]:
        """Height, then width."""
        return self.rgb.shape[0], self.rgb.shape[1]

    @property
    def array(self) -> UInt8[np.ndarray, "height width *channels"]:
        """H×W for grey and H×W×3 for colour; H×W×2 and H×W×4 with alpha."""
        colour = self.rgb[..., 0] if self.grey else self.rgb
        return np.ascontiguousarray(colour) if self.alpha is None else np.dstack([colour, self.alpha])


def read_image(source: Picture | ImageSource, *, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read a path, a PIL image or an array. A file's size is checked against `max_pixels` before it is decoded."""
    if isinstance(source, Picture):
        check_pixels("the image", *source.size, max_pixels)
        return source
    if isinstance(source, str | os.PathLike | Image.Image):
        return _from_file(source, max_pixels)
    name = "the image array"
    array = as_channels_last(source, name)
    check_pixels(name, array.shape[0], array.shape[1], max_pixels)
    if array.dtype.kind == "u" and array.itemsize == 2:
        _note_depth(name)
    array = _eight_bits(array, name)
    if array.shape[2] in (2, 4):
        return _picture(array[..., :-1], array[..., -1])
    return _picture(array, None)


def _from_file(source: str | os.PathLike[str] | Image.Image, max_pixels: int) -> Picture:
    raster = read_raster(source, max_pixels)
    samples = to_uint8(raster.samples, raster.peak) if raster.peak else _eight_bits(raster.samples, raster.name)
    if raster.deep:
        _note_depth(raster.name)
    # A palette is the only way that a GIF has to be grey.
    if raster.indices is not None and (samples == samples[..., :1]).all():
        samples = samples[..., :1]
    return _picture(to_srgb(samples, raster.profile, raster.name), raster.alpha)


def _eight_bits(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind == "b":
        return np.where(array, np.uint8(255), np.uint8(0))
    if array.dtype.kind == "f":
        check_unit_range(array, name)
        return np.rint(array * np.float32(255)).astype(np.uint8)
    if array.dtype.kind == "u" and array.itemsize <= 2:
        return to_uint8(array, int(np.iinfo(array.dtype).max))
    raise InputError(
        f"{name} holds {array.dtype} values from {array.min()} to {array.max()}, and that type does not say "
        "which value is white; convert it to uint8 or uint16"
    )


def _note_depth(name: str) -> None:
    warnings.warn(f"{name} has 16-bit or other deep samples; they are scaled to 8 bits", JaxroiWarning, stacklevel=3)


def _picture(colour: np.ndarray, alpha: np.ndarray | None) -> Picture:
    grey = colour.shape[2] == 1
    rgb = np.repeat(colour, 3, axis=2) if grey else np.require(colour, requirements=["C", "W"])
    return Picture(rgb, grey, None if alpha is None else np.require(alpha, requirements=["C", "W"]))
