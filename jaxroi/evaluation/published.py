"""Rate-distortion curves that others have published for the Kodak images."""

import hashlib
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

_KODAK_DIGEST = "3b4f8444dc25b2dc72f53dc1967425f2a04d29e60352bc3c0fbe53996bcd7e98"


@dataclass(frozen=True)
class PublishedCurve:
    """`points` are (bpp, RGB PSNR in dB). `source` is a GitHub repository and a file in it."""

    points: tuple[tuple[float, float], ...]
    source: str


def published_curves() -> dict[str, PublishedCurve]:
    """By codec: jpeg, webp, jpeg2000, bpg444, av1, vtm, scale-hyperprior, mbt2018, elic and segpic."""
    table = tomllib.loads(resources.files(__package__).joinpath("kodak.toml").read_text("utf-8"))
    return {
        name: PublishedCurve(tuple(zip(curve["bpp"], curve["psnr"], strict=True)), curve["source"])
        for name, curve in table.items()
    }


def is_kodak(pixel_digests: Iterable[bytes]) -> bool:
    """Whether these are the SHA-256 digests of exactly the 24 Kodak images' RGB bytes, in any order."""
    return hashlib.sha256(b"".join(sorted(pixel_digests))).hexdigest() == _KODAK_DIGEST
