"""Errors and notices, one line each on standard error, naming the file that is being worked on."""

import sys
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from tqdm import tqdm

current_file: ContextVar[Path | None] = ContextVar("current_file", default=None)


def _report(kind: str, message: str, path: Path | None) -> None:
    about = f"{path}: " if path and str(path) not in message else ""
    tqdm.write(f"jaxroi: {kind}: {about}{' '.join(message.splitlines())}", file=sys.stderr)


def report_error(error: BaseException, path: Path | None = None) -> None:
    _report("error", "out of memory" if isinstance(error, MemoryError) else str(error), path)


def show_warning(message: Any, *details: Any, **more: Any) -> None:
    _report("note", str(message), current_file.get())
