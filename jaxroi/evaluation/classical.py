"""JPEG, WebP, AVIF and JPEG 2000, through Pillow."""

import io
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import PIL
from jaxtyping import UInt8
from PIL import Image, features

from jaxroi.errors import InputError


@dataclass(frozen=True)
class Classical:
    """`feature` is Pillow's name for the library. With `by_ratio`, quality is a compression ratio, not 0 to 100."""

    name: str
    feature: str
    usual_qualities: tuple[int, ...]
    options: Mapping[str, Any] = field(default_factory=dict)
    by_ratio: bool = False

    @property
    def version(self) -> str:
        if not features.check(self.feature):
            raise InputError(f"this build of Pillow has no {self.name}")
        return f"Pillow {PIL.__version__}, library {features.version(self.feature)}"

    def checked_quality(self, quality: Any) -> int | float:
        low, high = (1, 100_000) if self.by_ratio else (0, 100)
        if isinstance(quality, numbers.Real) and low <= float(quality) <= high:
            if float(quality).is_integer():
                return int(float(quality))
            if self.by_ratio:
                return float(quality)
        kind = "a compression ratio" if self.by_ratio else "a whole number"
        raise InputError(f"the quality of {self.name} is {kind} from {low} to {high}, not {quality!r}")

    def compress(self, rgb: UInt8[np.ndarray, "height width 3"], quality: int | float) -> bytes:
        file, rate = io.BytesIO(), {"quality_layers": [quality]} if self.by_ratio else {"quality": quality}
        try:
            Image.fromarray(rgb).save(file, self.name, **self.options, **rate)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{self.name} cannot hold an image of {rgb.shape[1]}×{rgb.shape[0]}: {error}") from error
        return file.getvalue()

    def decompress(self, data: bytes) -> UInt8[np.ndarray, "height width 3"]:
        with Image.open(io.BytesIO(data)) as image:
            return np.array(image.convert("RGB"))


CLASSICAL = {
    codec.name: codec
    for codec in (
        Classical("jpeg", "jpg", (5, 10, 20, 35, 50, 70, 85)),
        Classical("webp", "webp", (0, 5, 15, 30, 50, 75, 85)),
        # The encoder's output depends on its thread count, which defaults to the machine's.
        Classical("avif", "avif", (10, 20, 30, 40, 50, 60, 75), {"subsampling": "4:4:4", "max_threads": 1}),
        Classical(
            "jpeg2000",
            "jpg_2000",
            (160, 100, 64, 40, 25, 16),
            {"quality_mode": "rates", "irreversible": True, "mct": 1},
            by_ratio=True,
        ),
    )
}
