"""Rate-distortion curves that others have published for the Kodak images."""

import tomllib
from dataclasses import dataclass
from importlib import resources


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
