"""The upright samples of an image file at their full depth, before anything decides what they mean."""

import io
import os
import re
import sys
import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Num, UInt8
from numpy.typing import ArrayLike
from PIL import ExifTags, Image, UnidentifiedImageError

from jaxroi.errors import InputError, JaxroiWarning, LimitError
from jaxroi.files import PathLike, read_bytes
from jaxroi.images.guard import check_pixels, pillow_allows, pillow_errors

ImageSource = PathLike | Image.Image | ArrayLike

MAX_PIXELS = 2**27

# Not all that Pillow opens: some plugins decode before their size can be checked, and EPS starts a program.
FORMATS = ("PNG", "JPEG", "WEBP", "TIFF", "BMP", "GIF", "AVIF", "PPM", "JPEG2000", "QOI", "TGA")

_PLAIN_MODES = {"La": "LA", "RGBa": "RGBA", "RGBX": "RGB", "YCbCr": "RGB", "HSV": "RGB", "LAB": "RGB"}
_PNG_GREY_PEAKS = {"L;2": 3, "L;4": 15}
_DEEP_COLOUR = re.compile(r"(RGB[AX]?|LA);16([BLN])")


@dataclass(frozen=True)
class Raster:
    name: str
    samples: Num[np.ndarray, "height width channels"]  # grey, RGB or CMYK
    peak: int | None  # the sample for white; None where the file does not say (floats, signed and 32-bit integers)
    alpha: UInt8[np.ndarray, "height width"] | None = None
    indices: UInt8[np.ndarray, "height width"] | None = None  # into the palette, if there is one
    profile: bytes | None = None
    format: str | None = None
    deep: bool = False  # more than 8 bits a sample in the file


def read_raster(source: PathLike | Image.Image, max_pixels: int = MAX_PIXELS) -> Raster:
    if isinstance(source, Image.Image):
        name = os.fsdecode(getattr(source, "filename", "")) or "the image"
    else:
        name = os.fspath(source)
    with pillow_errors(f"cannot read {name} as an image"):
        data = _unread_file(source) if isinstance(source, Image.Image) else read_bytes(source)
        image = source if data is None else _open(data, name, max_pixels)
        assert isinstance(image, Image.Image)
        check_pixels(name, image.height, image.width, max_pixels)
        pixels = image.height * image.width
        # Lifting the limit takes a lock, and ordinary images should decode in parallel.
        with pillow_allows(pixels) if pixels > (Image.MAX_IMAGE_PIXELS or pixels) else nullcontext():
            return _decode(image, data, name)


def to_uint8(samples: Num[np.ndarray, "*shape"], peak: int) -> UInt8[np.ndarray, "*shape"]:
    """Integer samples from 0 to `peak`, rounded to the nearest of 256 levels."""
    if peak == 255:
        return samples.astype(np.uint8, copy=False)
    return np.rint(np.arange(peak + 1) * (255 / peak)).astype(np.uint8)[samples]


def _open(data: bytes, name: str, max_pixels: int) -> Image.Image:
    try:
        with pillow_allows(max_pixels):
            return Image.open(io.BytesIO(data), formats=FORMATS)
    except Image.DecompressionBombError as error:
        raise LimitError(f"{name} declares more pixels than the limit of {max_pixels:,} (max_pixels)") from error
    except UnidentifiedImageError as error:
        cause = "is damaged, or is not an image in one of these formats: " + ", ".join(FORMATS) if data else "is empty"
        raise InputError(f"{name} {cause}") from error


def _unread_file(image: Image.Image) -> bytes | None:
    """The file behind a PIL image that is still to be decoded, if Pillow alone would lose some of its depth."""
    file, layout = getattr(image, "fp", None), _layout(image)
    if file is None or image.tell() or not (_DEEP_COLOUR.fullmatch(layout) or layout in _PNG_GREY_PEAKS):
        return None
    file.seek(0)
    return file.read()


def _layout(image: Image.Image) -> str:
    """Pillow's name for how the file packs a pixel. It is forgotten on decoding."""
    tiles = getattr(image, "tile", None)
    arguments = tiles[0].args if tiles else ""
    layout = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return layout if isinstance(layout, str) else ""


def _decode(image: Image.Image, data: bytes | None, name: str) -> Raster:
    # The further frames of an MPO are a camera's previews and gain maps, which viewers do not show.
    if image.format != "MPO" and getattr(image, "is_animated", False):
        kept = f"frame {image.tell() + 1}" if image.tell() else "the first frame"
        warnings.warn(f"{name} is an animation or has several pages; only {kept} is used", JaxroiWarning, stacklevel=2)
    layout, tags = _layout(image), getattr(image, "tag_v2", {})
    tiff_bits = max(tags.get(ExifTags.Base.BitsPerSample, (0,)))
    planar = tags.get(ExifTags.Base.PlanarConfiguration) == 2 and len(image.getbands()) > 1
    if planar and tiff_bits > 8 and image.info.get("compression") == "raw":
        raise InputError(f"{name} is a {tiff_bits}-bit TIFF in separate planes, which Pillow misreads; save it as PNG")

    indices, peak = None, _peak(image, layout)
    if data is not None and not planar and _DEEP_COLOUR.fullmatch(layout):
        samples, peak = _deep_colour(image, data, layout), 65535
    elif image.mode in ("P", "PA"):
        indices = np.atleast_3d(np.asarray(image))[..., 0]
        samples = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    else:
        samples = np.atleast_3d(
            np.asarray(image.convert(_PLAIN_MODES[image.mode]) if image.mode in _PLAIN_MODES else image)
        )
        if image.mode == "1":
            samples = np.where(samples, np.uint8(1), np.uint8(0))
        elif image.mode == "L" and peak:
            samples = samples // (255 // peak)
        elif peak == 65535 and tags.get(ExifTags.Base.PhotometricInterpretation) == 0:
            samples = peak - samples  # zero is white, and Pillow turns only 8-bit samples round
    samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)

    alpha = None
    if samples.shape[2] in (2, 4) and image.mode != "CMYK":
        samples, alpha = samples[..., :-1], to_uint8(samples[..., -1], peak or 255)
    elif peak and image.info.get("transparency") is not None:
        alpha = _keyed_alpha(samples, peak, image.info["transparency"])

    orientation = _orientation(image, name)
    return Raster(
        name,
        _upright(samples, orientation),
        peak,
        alpha=None if alpha is None else _upright(alpha, orientation),
        indices=None if indices is None else _upright(indices, orientation),
        profile=None if image.mode == "LAB" else image.info.get("icc_profile") or None,
        format=image.format,
        deep=peak is None or peak > 255 or tiff_bits > 8,
    )


def _peak(image: Image.Image, layout: str) -> int | None:
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        return 4095 if layout == "I;12" else 65535
    if image.mode in ("I", "F"):
        return None
    return 1 if image.mode == "1" else _PNG_GREY_PEAKS.get(layout, 255)


def _deep_colour(image: Image.Image, data: bytes, layout: str) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour. Decoding again with the byte order swapped gives the low one."""
    bands, order = layout.split(";16")
    little_endian = order == "L" or (order == "N" and sys.byteorder == "little")
    # Four bytes of grey and alpha fit an RGBA pixel as they are.
    swapped = "RGBA" if bands == "LA" else f"{bands};16{'B' if little_endian else 'L'}"
    again: Any = Image.open(io.BytesIO(data), formats=FORMATS)
    again.tile = [
        tile._replace(args=swapped if isinstance(tile.args, str) else (swapped, *tile.args[1:])) for tile in again.tile
    ]
    if bands == "LA":
        return np.asarray(again).view(">u2")
    return np.asarray(image).astype(np.uint16) << 8 | np.asarray(again)


def _keyed_alpha(samples: np.ndarray, peak: int, key: Any) -> np.ndarray:
    """Alpha for an image in which one colour stands for transparent."""
    key = np.atleast_1d(key)
    if key.max() > peak:  # Pillow scaled the key up to 8 bits, or the samples down from 16
        key = key >> 8 if peak == 255 else key * peak // 255
    return np.where((samples == key).all(axis=2), np.uint8(0), np.uint8(255))


def _orientation(image: Image.Image, name: str) -> Any:
    """Ask after decoding: Pillow turns a TIFF itself and then drops the tag."""
    try:
        with pillow_errors(f"{name} has damaged EXIF data, so it is taken to be upright"):
            return image.getexif().get(ExifTags.Base.Orientation)
    except InputError as error:
        warnings.warn(str(error), JaxroiWarning, stacklevel=2)
        return None


def _upright(array: np.ndarray, orientation: Any) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    if orientation in (3, 4, 7, 8):
        array = array[::-1]
    return array
