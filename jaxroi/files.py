"""Reading and atomic writing, with errors that name the path."""

import os
import secrets
from pathlib import Path

from jaxroi.errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def scratch_beside(path: Path) -> Path:
    """An unused hidden name on the same file system, so that a rename to `path` is atomic."""
    return path.parent / f".jaxroi-{secrets.token_hex(6)}.tmp"


def write_atomically(path: PathLike, data: bytes) -> None:
    """Leave either the whole of `data` at `path`, or what was there before."""
    path = Path(path)
    scratch = scratch_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
