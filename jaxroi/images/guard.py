"""Limits on pixels, and one-line errors from Pillow."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from PIL import Image

from jaxroi.errors import InputError, JaxroiError, LimitError

_pillow_setting = threading.RLock()


def check_pixels(name: str, height: int, width: int, max_pixels: int) -> None:
    if height == 0 or width == 0:
        raise InputError(f"{name} is empty: {width}×{height} pixels")
    if height * width > max_pixels:
        raise LimitError(f"{name} has {width}×{height} pixels, over the limit of {max_pixels:,} (max_pixels)")


@contextmanager
def pillow_allows(pixels: int) -> Iterator[None]:
    """Lift Pillow's own limit, which is one setting for the whole process, to `pixels` for a while."""
    with _pillow_setting, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        before = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = None if before is None else max(before, pixels)
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before


@contextmanager
def pillow_errors(context: str) -> Iterator[None]:
    """Pillow's plugins raise nearly every built-in exception on bad data."""
    try:
        yield
    except (JaxroiError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{context}: {' '.join(str(error).split()) or type(error).__name__}") from error
