"""Masks and label maps from image files, PIL images, .npy files and arrays."""

import os
import warnings

import numpy as np
from jaxtyping import Float32, Int32, Shaped, UInt8
from PIL import Image

from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.images.arrays import as_numbers, check_unit_range
from jaxroi.images.raster import MAX_PIXELS, ImageSource, Raster, read_raster, to_uint8
from jaxroi.regions.boxes import Size

_STORED_BLOCKS = (1, 16, 32)
_GREY_TOLERANCE = 8  # between the channels of a grey picture that went through a lossy format
_MOST_MASK_COLOURS = 256
_FAINT = 0.1


def read_mask(source: ImageSource, size: Size) -> Float32[np.ndarray, "height width"]:
    """A mask of the image's size as values in [0, 1], where 1 is the region of interest."""
    stored, name = _load(source, size, "the mask")
    shape = stored.samples.shape[:2] if isinstance(stored, Raster) else stored.shape
    if shape != tuple(size):
        raise _wrong_size(name, shape, size)
    mask = _raster_mask(stored) if isinstance(stored, Raster) else _array_mask(stored, name)
    return np.ascontiguousarray(mask, np.float32)


def read_labels(source: ImageSource, size: Size) -> Int32[np.ndarray, "height width"]:
    """A map of labels, stored at the image's size or with one pixel for each block of 16 or 32."""
    stored, name = _load(source, size, "the label map")
    labels = _raster_labels(stored) if isinstance(stored, Raster) else stored
    for block in _STORED_BLOCKS:
        if labels.shape == grid_size(size, block):
            return expand_blocks(as_labels(labels, name), block, size)
    raise _wrong_size(name, labels.shape, size, "; a label map may also have one pixel per 16 or 32")


def as_labels(source: object, name: str) -> Int32[np.ndarray, "height width"]:
    labels = as_numbers(source, name)
    if labels.ndim != 2 or not labels.size:
        raise InputError(f"{name} must be H×W, but has shape {labels.shape}")
    if labels.dtype.kind == "f" and not (np.isfinite(labels).all() and (labels == np.rint(labels)).all()):
        raise InputError(f"{name} must hold whole numbers, but has fractions or NaN")
    low, high = int(labels.min()), int(labels.max())
    if low < 0 or high >= 2**31:
        raise InputError(f"{name} has labels from {low} to {high}; they must be from 0 to {2**31 - 1}")
    return labels.astype(np.int32, copy=False)


def grid_size(size: Size, block: int) -> Size:
    return -(-size[0] // block), -(-size[1] // block)


def expand_blocks(
    grid: Shaped[np.ndarray, "rows columns"], block: int, size: Size
) -> Shaped[np.ndarray, "height width"]:
    return grid if block == 1 else grid[:, np.arange(size[1]) // block][np.arange(size[0]) // block]


def colour_ids(rgb: UInt8[np.ndarray, "height width 3"]) -> Int32[np.ndarray, "height width"]:
    """The segment ids of COCO's panoptic format."""
    red, green, blue = (rgb[..., channel].astype(np.int32) for channel in range(3))
    return red | green << 8 | blue << 16


def _load(source: ImageSource, size: Size, role: str) -> tuple[Raster | np.ndarray, str]:
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".npy"):
        name = f"{role} {os.fspath(source)}"
        array = as_numbers(_read_npy(source, name), name)
    elif isinstance(source, str | os.PathLike | Image.Image):
        raster = read_raster(source, max(MAX_PIXELS, size[0] * size[1]))
        return raster, role if raster.name == "the image" else f"{role} {raster.name}"
    else:
        name, array = role, as_numbers(source, role)
    if array.ndim == 3 and array.shape[0] == 1 and array.shape[:2] != tuple(size):
        array = array[0]
    elif array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    elif array.ndim == 3 and array.size and array.shape[2] <= 4 and array.dtype == np.uint8:
        return read_raster(Image.fromarray(array), array.size), name
    if array.ndim != 2:
        raise InputError(f"{name} must have the shape {tuple(size)} of the image, but has {array.shape}")
    return array, name


def _read_npy(path: str | os.PathLike[str], name: str) -> np.ndarray:
    try:
        # Mapping checks the declared shape against the file's length, and never unpickles.
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    except Exception as error:  # NumPy hands a damaged header to Python's tokeniser and parser
        raise InputError(f"{name} is not a whole .npy file of numbers") from error


def _wrong_size(name: str, shape: tuple[int, ...], size: Size, hint: str = "") -> InputError:
    if shape == tuple(size)[::-1]:
        hint = "; it must match the upright image, after its EXIF orientation is applied"
    return InputError(
        f"{name} has size {shape[1]}×{shape[0]}, but the image is {size[1]}×{size[0]} (width×height){hint}"
    )


def _array_mask(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind == "f":
        check_unit_range(array, name)
    elif array.dtype == np.uint8:
        return _grey_mask(array, 255, name)
    elif array.min() < 0 or array.max() > 1:
        raise InputError(
            f"{name} holds {array.dtype} values from {array.min()} to {array.max()}; "
            "give booleans, 0 and 1, uint8 from 0 to 255, or floats in [0, 1]"
        )
    return array


def _grey_mask(grey: np.ndarray, peak: int, name: str) -> np.ndarray:
    highest = int(grey.max())
    if highest <= 1 or (highest == 255 and ((grey == 0) | (grey == 255)).all()):
        return grey != 0
    if highest < _FAINT * peak:
        message = f"{name} reaches only {highest} of {peak}, so it has little effect; is it a map of labels?"
        warnings.warn(message, JaxroiWarning, stacklevel=2)
    return grey / np.float32(peak)


def _raster_mask(raster: Raster) -> np.ndarray:
    samples, alpha, name = raster.samples, raster.alpha, raster.name
    if alpha is not None and alpha.min() < 255:
        return _grey_mask(alpha, 255, name)
    if raster.peak is None:
        return _array_mask(samples[..., 0], name)
    if samples.shape[2] == 4:
        raise InputError(f"{name} is CMYK; save the mask as a grey PNG")
    if raster.indices is not None and (samples == samples[0, 0]).all() and np.ptp(raster.indices):
        return raster.indices != 0  # the palette was never filled in
    brightest = samples.max(axis=2)
    if (brightest - samples.min(axis=2)).max() <= _GREY_TOLERANCE * raster.peak / 255:
        return _grey_mask(brightest, raster.peak, name)
    if raster.indices is not None and brightest.min() > 0:
        return raster.indices != 0
    if brightest.min() > 0 or not Image.fromarray(to_uint8(samples, raster.peak)).getcolors(_MOST_MASK_COLOURS):
        raise InputError(f"{name} is a colour picture; a mask is grey, has alpha, or has flat colours on black")
    return brightest != 0


def _raster_labels(raster: Raster) -> np.ndarray:
    samples = raster.samples
    if raster.format in ("JPEG", "MPO"):
        raise InputError(f"{raster.name} is a JPEG, which does not keep labels exact; save the label map as PNG")
    if raster.indices is not None:
        labels = raster.indices
    elif (samples == samples[..., :1]).all():
        labels = samples[..., 0]
    elif samples.shape[2] == 3 and samples.dtype == np.uint8:
        labels = colour_ids(samples)
    else:
        raise InputError(f"{raster.name} has CMYK or 16-bit colours; a label map is grey, palette or 8-bit RGB")
    return labels if raster.alpha is None else np.where(raster.alpha == 0, 0, labels)
