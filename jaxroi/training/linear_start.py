"""Fresh parameters of a paper family, edited so that the model starts as a linear codec and not as noise.

The resampling convolutions carry a KLT, every other branch of the transforms starts shut, and the predicted scales
start at the KLT's own. No control has an effect yet: training must find those.
"""

import math
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxroi.training.klt import GREY, Level, fit_levels

Flat = dict[str, np.ndarray]

FAMILIES = ("lma", "prompt", "group", "segpic")

_HIDDEN_RMS = 0.25
_CARRIERS = 2
"""Hidden channels that hold ± a constant and cancel the others' mean, which makes layer norms nearly linear."""
_FOCUS = 4.0
_NEIGHBOURS = ((0, 1), (1, 0), (0, -1), (-1, 0))
_NEARLY_ONE = 3.0


class _Layout(NamedTuple):
    """How a map holds the coefficients `c`: as `c @ write + offset`, from which `read` recovers them."""

    write: Float[np.ndarray, "components width"]
    read: Float[np.ndarray, "width components"]
    offset: Float[np.ndarray, " width"]


def linear_start(family: str, config: Any, fresh: Flat, images: Float[np.ndarray, "count H W 3"], rate: float) -> Flat:
    """`fresh` has the parameters by path, and `rate` is the λ at which to set the quantiser's step."""
    params = {path: np.array(leaf) for path, leaf in fresh.items()}
    carriers = 0 if family == "segpic" else _CARRIERS
    levels = fit_levels(images, [*(width - carriers for width in config.widths), config.latent_channels])
    # At high rate this step minimises bits per pixel + λ·255²·MSE.
    step = math.sqrt(18 / (math.log(2) * rate * 255**2))
    hidden = [_hidden_layout(level, width, carriers) for level, width in zip(levels, config.widths, strict=False)]
    latent = np.eye(len(levels[-1].spread), config.latent_channels)
    layouts = [*hidden, _Layout(latent / step, latent.T * step, np.zeros(config.latent_channels))]
    _carry_transform(params, family, levels, layouts)
    _shut_branches(params, family)
    if carriers:
        _open_attention(params, family, config.window)
    spread = np.maximum(levels[-1].spread @ latent / step, 0.2)
    _start_entropy_model(params, family, spread)
    return params


def _hidden_layout(level: Level, width: int, carriers: int) -> _Layout:
    # Whitening halfway keeps both the strong and the weak components clear of the optimiser's noise.
    gains = _HIDDEN_RMS / np.sqrt(level.spread * level.spread.mean())
    place = np.eye(len(gains), width, carriers)
    write, offset = gains[:, None] * place, np.zeros(width)
    if carriers:
        write[:, :carriers] = -gains[:, None] / carriers
        offset[:carriers] = np.array([1, -1]) * _HIDDEN_RMS * math.sqrt(len(gains))
    return _Layout(write, place.T / gains, offset)


def _carry_transform(params: Flat, family: str, levels: list[Level], layouts: list[_Layout]) -> None:
    pixels = _Layout(np.eye(3), np.eye(3), np.full(3, GREY))
    # A residual Swin stage whose blocks are shut doubles its input.
    stages = {"lma": (1, 2, 2, 2, 1), "prompt": (1, 2, 2, 2, 2)}.get(family, (1,) * 5)
    inner = "/conv" if family == "segpic" else ""
    for index, (level, fine, coarse) in enumerate(zip(levels, [pixels, *layouts], layouts, strict=False)):
        down = fine.read @ level.basis @ coarse.write / stages[index] / (stages[4] if index == 3 else 1)
        bias = coarse.offset - stages[index] * fine.offset @ down.sum(axis=(0, 1))
        _set_taps(params, f"analysis/down_{index}{inner}", down, bias, keep_unused=True)
        up, bias = coarse.read @ level.basis.swapaxes(2, 3) @ fine.write / stages[index + 1], fine.offset
        if family == "segpic" and index == 0:
            spread = np.eye(3, params["synthesis/output/kernel"].shape[2])
            params["synthesis/output/kernel"][:], params["synthesis/output/bias"][:] = spread.T, bias
            up, bias = up @ spread, 0 * bias @ spread
        if family == "group":  # A 1×1 convolution, then a pixel shuffle.
            params[f"synthesis/up_{index}/kernel"][:] = up.transpose(2, 3, 0, 1).reshape(up.shape[2], -1)
            params[f"synthesis/up_{index}/bias"][:] = bias.repeat(4)
        else:
            _set_taps(params, f"synthesis/up_{index}{inner}", up, bias, keep_unused=True)


def _set_taps(params: Flat, layer: str, taps: np.ndarray, bias: np.ndarray, keep_unused: bool = False) -> None:
    """Make a resampling convolution act on 2×2 blocks. Outputs that `taps` leaves empty may stay faintly random."""
    kernel = params[f"{layer}/kernel"]
    kernel *= 0.1 * keep_unused * ~taps.any(axis=(0, 1, 2))
    first = (len(kernel) - 1) // 2
    kernel[first : first + 2, first : first + 2] += taps
    params[f"{layer}/bias"][:] = bias


def _edit(params: Flat, pattern: str, change: Callable[[np.ndarray], Any]) -> None:
    for path, leaf in params.items():
        if fnmatchcase(path, pattern):
            leaf[:] = change(leaf)


def _shut_branches(params: Flat, family: str) -> None:
    ends = ("attention/projection", "mlp/narrow", "affine/network/layer_1", "adaptive/output", "generation/output")
    for end in ends:
        _edit(params, f"*sis/*{end}/*", np.zeros_like)
    _edit(params, "entropy/adaptive_*/output/*", np.zeros_like)
    _edit(params, "*/mask_representation/layer_2/bias", lambda _: _NEARLY_ONE)
    _edit(params, "*/mask_representation/*/kernel", lambda kernel: 2 * kernel)
    if family == "segpic":
        _edit(params, "*sis/*/norm/gamma", lambda gamma: np.maximum(0.02 * gamma, 1e-4))
        _edit(params, "*sis/attention_?/gate/bias", lambda _: -2 * _NEARLY_ONE)
        _edit(params, "*sis/attention_?/gate/kernel", np.zeros_like)
        _edit(params, "*sis/*_3/affine/network/layer_0/kernel", lambda kernel: 0.1 * kernel)


def _open_attention(params: Flat, family: str, window: int) -> None:
    """Each head passes on one neighbour's values. In `prompt` it is the token's own, which prompts can then dilute."""
    for path in [path for path in params if fnmatchcase(path, "[as]*sis/stage_?/block_*/attention/position_bias")]:
        table, block = params[path], path.removesuffix("/attention/position_bias")
        for head in range(table.shape[1]):
            down, across = (0, 0) if family == "prompt" else _NEIGHBOURS[head % len(_NEIGHBOURS)]
            table[(down + window - 1) * (2 * window - 1) + across + window - 1, head] = _FOCUS
        qkv = params[f"{block}/attention/qkv/kernel"]
        width = len(qkv)
        qkv[:, 2 * width :] = np.diag(np.arange(width) >= _CARRIERS)
        params[f"{block}/attention/qkv/bias"][:width] = 1
        for norm in ("norm", "mlp/norm"):
            params[f"{block}/{norm}/scale"][:_CARRIERS] = 0.25
    for layer in [path.removesuffix("/kernel") for path in params if fnmatchcase(path, "*/prompt_*/kernel")]:
        _pass_controls(params, layer)


def _pass_controls(params: Flat, layer: str) -> None:
    """Prompt networks start by carrying the quality and the ROI to the channels that only attention's keys read."""
    kernel, bias = params[f"{layer}/kernel"], params[f"{layer}/bias"]
    decoder, trunk = layer.startswith("synthesis"), "trunk" in layer
    kernel[:], bias[:] = 0, 0
    first = len(kernel) // 2
    for channel in range(1 if decoder else 2):
        if layer == "synthesis/prompt_trunk_3":
            kernel[first, first, channel, channel] = 1
        else:
            gain = (1 if decoder else 1 / 4) if trunk else 2
            kernel[first : first + 2, first : first + 2, channel, channel] = gain
            bias[channel] = 0 if trunk else -2 * gain


def _start_entropy_model(params: Flat, family: str, spread: Float[np.ndarray, " channels"]) -> None:
    channels, whiten = len(spread), 1 / np.maximum(spread, 1)[:, None]
    # PyTorch's initial gain would leave z, and what is predicted from it, far below the rounding noise.
    for network in ("hyper_*", "conditional/[msh]*"):
        _edit(params, f"entropy/{network}/layer_?/kernel", lambda kernel: 2 * kernel)
    first = {"lma": "input", "prompt": "down_0"}.get(family, "layer_0")
    _edit(params, f"entropy/hyper_analysis/{first}/kernel", lambda kernel: kernel * whiten)
    _edit(params, "entropy/*/context/projection/kernel", lambda kernel: kernel * whiten / 4)
    _edit(params, "entropy/*/context/qkv/kernel", lambda kernel: kernel / 4)
    _edit(params, "entropy/p2/encoder/layer_0/kernel", lambda kernel: kernel * whiten)
    _edit(params, "entropy/adaptive_analysis/transform/layer_0/kernel", lambda kernel: kernel * whiten)
    _edit(params, "entropy/p?/encoder/layer_?/kernel", lambda kernel: 3 * kernel)

    def last_layers(pattern: str) -> list[str]:
        layers = sorted(path.removesuffix("/bias") for path in params if fnmatchcase(path, f"entropy/{pattern}/bias"))
        return list({layer.rpartition("/")[0]: layer for layer in layers}.values())

    def predict(layer: str, values: np.ndarray) -> None:
        params[f"{layer}/kernel"] *= 0.1
        params[f"{layer}/bias"][:] = values

    if slices := last_layers("conditional/scales_*/layer_?"):
        for layer in slices:
            index = int(layer.split("/")[-2].removeprefix("scales_"))
            predict(layer, np.split(spread, len(slices))[index])
        for layer in last_layers("conditional/[mc]*/layer_?"):
            predict(layer, np.zeros(()))
        return
    scales_first = np.concatenate([spread, np.zeros(channels)])
    if family == "segpic":
        for layer, values in zip(last_layers("hyper_synthesis_?/layer_?"), (0 * spread, spread), strict=True):
            predict(layer, values)
    elif family == "group":
        predict("entropy/hyper_synthesis/layer_2", np.roll(scales_first, channels))
    else:
        head = "conditional/head/layer_2" if family == "lma" else "hyper_synthesis/up_0"
        predict(f"entropy/{head}", scales_first)
