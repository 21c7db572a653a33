"""Returns freed memory to the operating system."""

import ctypes
import sys

_LARGE_LATENT = 2**15
"""In positions: about 8 megapixels."""


def release_freed_memory(positions: int) -> None:
    """glibc keeps the freed blocks of every thread, which for a large image come to hundreds of megabytes."""
    if (
        positions >= _LARGE_LATENT
        and sys.platform == "linux"
        and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None))
    ):
        trim(0)
