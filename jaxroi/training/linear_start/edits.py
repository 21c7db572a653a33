"""Changes, in place, to parameters that are kept by path."""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from jaxtyping import Float

Flat = dict[str, np.ndarray]
Taps = Float[np.ndarray, "side side inputs outputs"]
"""Weights on one position, or on the 2×2 block that a resampling convolution merges or makes."""


def layers(params: Flat, pattern: str) -> list[str]:
    return sorted(path.removesuffix("/kernel") for path in params if fnmatchcase(path, f"{pattern}/kernel"))


def edit(params: Flat, pattern: str, change: Callable[[np.ndarray], Any]) -> None:
    for path, leaf in params.items():
        if fnmatchcase(path, pattern):
            leaf[:] = change(leaf)


def add_taps(params: Flat, layer: str, taps: Taps) -> None:
    """`taps` may cover only the first inputs and outputs."""
    kernel = params[f"{layer}/kernel"]
    block = slice((len(kernel) - 1) // 2, (len(kernel) - 1) // 2 + len(taps))
    kernel[block, block, : taps.shape[2], : taps.shape[3]] += taps


def wire(params: Flat, layer: str, taps: Taps, bias: Any = 0) -> None:
    """Make the first outputs of a convolution depend on nothing but `taps` and `bias`."""
    params[f"{layer}/kernel"][..., : taps.shape[3]] = 0
    params[f"{layer}/bias"][: taps.shape[3]] = bias
    add_taps(params, layer, taps)
