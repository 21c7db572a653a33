"""What can be done to a file without a model, a key or JAX."""

import numbers
from collections.abc import Iterable
from typing import Any

from jaxroi import bitstream
from jaxroi.bitstream import DEFAULT_MAX_PIXELS, FileInfo
from jaxroi.errors import InputError


def as_bytes(data: Any) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"expected the bytes of a .jroi file, not {type(data).__name__}")
    return bytes(data)


def checked_labels(groups: Any) -> list[int]:
    labels = list(groups) if isinstance(groups, Iterable) else [groups]
    if not labels or not all(isinstance(label, numbers.Integral) for label in labels):
        raise InputError(f"groups must list one or more whole-number labels, not {groups!r}")
    return sorted({int(label) for label in labels})


def extract(data: bytes, groups: Iterable[int], *, max_pixels: int = DEFAULT_MAX_PIXELS) -> bytes:
    """A smaller valid file that holds only `groups`. Nothing is encoded again."""
    return bitstream.extract(as_bytes(data), checked_labels(groups), max_pixels=max_pixels)


def info(data: bytes, *, max_pixels: int = DEFAULT_MAX_PIXELS) -> FileInfo:
    """A file's size, model fingerprint and groups, and where its bytes go."""
    return bitstream.describe(as_bytes(data), max_pixels=max_pixels)
