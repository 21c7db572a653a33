"""Text and JSON files as editors and shells on any system save them."""

import codecs
import json
import unicodedata
from pathlib import Path
from typing import Any

from jaxroi.errors import InputError
from jaxroi.files import read_bytes


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. A legacy code page would be a guess."""
    data = read_bytes(path)
    try:
        # JSON's rule, which looks at the mark or at the zeros in the first characters, suits any of these files.
        text = codecs.decode(data, json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not Unicode text; save the file as UTF-8") from error
    # Files that were joined keep their marks, and DOS programs end theirs with Ctrl-Z.
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))


def parse_json(text: str, path: Path) -> Any:
    if not text.strip():
        raise InputError(f"{path} is empty")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} is not usable JSON: it is nested too deeply or has an enormous number") from error


def is_json(text: str, path: Path) -> bool:
    return path.suffix.lower() == ".json" or text.lstrip().startswith(("{", "["))


def fold(name: str) -> str:
    """A category's name without the differences that people do not mean: case, spacing and underscores."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())
