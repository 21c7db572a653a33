"""Results on disk, one small file each, named by a digest of all that they depend on."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxroi
from jaxroi.errors import InputError
from jaxroi.files import write_atomically


def digest(*values: Any) -> str:
    """Of nested lists, mappings, numbers, text, bytes and arrays, by their content."""
    return hashlib.sha256(json.dumps([jaxroi.__version__, _plain(values)]).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return sorted((str(key), _plain(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bytes | bytearray):
        return hashlib.sha256(value).hexdigest()
    if value is None or isinstance(value, str | int | float):
        return value
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise InputError(f"a setting must be a number, text, bytes or an array, not {type(value).__name__}")
    return [array.dtype.str, array.shape, _plain(array.tobytes())]


@dataclass(frozen=True)
class Cache:
    """Without a folder it keeps nothing, and a key of None is never kept."""

    folder: Path | None

    def get(self, key: str | None) -> Any:
        if self.folder is None or key is None:
            return None
        try:
            stored = json.loads((self.folder / f"{key}.json").read_bytes())
            return stored["value"] if stored["check"] == digest(stored["value"]) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None  # A damaged entry is worked out again.

    def put(self, key: str | None, value: Any) -> Any:
        if self.folder is not None and key is not None:
            write_atomically(self.folder / f"{key}.json", json.dumps({"value": value, "check": digest(value)}).encode())
        return value
