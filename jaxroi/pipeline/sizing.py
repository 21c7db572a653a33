"""The search for the quality that meets a size target."""

from collections.abc import Callable

from jaxroi.bitstream.header import QUALITY_STEPS
from jaxroi.errors import SizeError

_CLOSE_ENOUGH = 0.97
_AIM = 0.987
_MOST_TRIES = 24
# The fifth root of bits per pixel is nearly linear in quality. These are its usual intercept and slope on photos.
_POWER, _INTERCEPT, _SLOPE = 0.2, 0.53, 0.68


def fit_size(write: Callable[[float], bytes], most_bytes: int, pixels: int) -> bytes:
    """The largest file found that has `most_bytes` or fewer. `write` makes the file for a quality."""

    def level(size: float) -> float:
        return (8 * size / pixels) ** _POWER

    goal = level(_AIM * most_bytes)
    fits, too_large = -1, QUALITY_STEPS + 1
    best, slope, previous = b"", _SLOPE, None
    guess = (goal - _INTERCEPT) / _SLOPE
    for attempt in range(_MOST_TRIES):
        steps = min(max(round(guess * QUALITY_STEPS), fits + 1), too_large - 1)
        if attempt == _MOST_TRIES - 1 and not best:
            steps = 0
        quality = steps / QUALITY_STEPS
        data = write(quality)
        if len(data) <= most_bytes:
            fits, best = steps, max(best, data, key=len)
        else:
            too_large = steps
        if len(best) >= max(_CLOSE_ENOUGH * most_bytes, 1) or too_large - fits <= 1:
            break
        if previous is not None:
            slope = max((level(len(data)) - previous[1]) / (quality - previous[0]), 0.02)
        previous = quality, level(len(data))
        guess = quality + (goal - level(len(data))) / slope
        bracketed = fits >= 0 and too_large <= QUALITY_STEPS
        if bracketed and (attempt >= 5 or not fits < guess * QUALITY_STEPS < too_large):
            guess = (fits + too_large) / 2 / QUALITY_STEPS
    if not best:
        raise SizeError(
            f"{most_bytes} bytes cannot be reached: the smallest possible file has {len(data)} bytes "
            f"({8 * len(data) / pixels:.4f} bpp)",
            len(data),
        )
    return best
