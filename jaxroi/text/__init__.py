"""Regions chosen by text, with CLIPSeg or LSeg. Running either needs the `text` extra; importing this does not."""

from jaxroi.text.lseg import LSeg
from jaxroi.text.prompting import TextModel, load

__all__ = ["LSeg", "TextModel", "load"]
