"""From a caller's controls to the side information of a file, and from that to a model's inputs."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxroi.bitstream import Ahonen, GroupMap, Header
from jaxroi.bitstream.header import QUALITY_STEPS
from jaxroi.entropy import LATENT_STRIDE, SKIP, Controls
from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.models.base import Traits
from jaxroi.models.importance import AnyArray, block_means, importance_levels, namespace
from jaxroi.pipeline.canvas import Canvas, Size, latent_size, pad_to, round_up, size_of
from jaxroi.regions import block_groups, read_labels

DEFAULT_QUALITY = 0.5
DEFAULT_BLOCK = 32
FACTOR_STEP = 0.09
"""Ahonen et al.'s quantisation factor is 1 + 0.09 × a one-byte index."""
LARGEST_FACTOR = 1 + 255 * FACTOR_STEP


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def checked_number(name: str, value: Any, low: float, high: float, batch: int = 1) -> AnyArray:
    """One float32 for each image. Values are checked unless they are traced."""
    if not is_traced(value):
        try:
            values = np.asarray(value)
        except ValueError:
            values = np.asarray(None)
        if values.dtype.kind not in "iuf" or not np.all((low <= values) & (values <= high)):
            raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
        value = values
    if value.shape not in ((), (1,), (batch,)):
        raise InputError(f"{name} must be one number{' or one per image' * (batch > 1)}, but has shape {value.shape}")
    return namespace(value).broadcast_to(value.astype(np.float32), (batch,))


@dataclass(frozen=True)
class Settings:
    """Controls as a file holds them, with a batch axis. Maps have one value per 16 pixels of the true image.

    Attributes:
        quality: In `QUALITY_STEPS`.
        factor_index, spared: Ahonen's factor, and the cells that it leaves alone.
        importance: At full size. It is for the encoder alone, and is never sent.
    """

    batch: int
    quality: AnyArray | None = None
    levels: AnyArray | None = None
    factor_index: AnyArray | None = None
    spared: AnyArray | None = None
    groups: AnyArray | None = None
    importance: AnyArray | None = None

    def at_quality(self, quality: Any) -> "Settings":
        steps = checked_number("quality", quality, 0, 1, self.batch) * QUALITY_STEPS
        return replace(self, quality=namespace(steps).round(steps))

    @property
    def stored_quality(self) -> int | None:
        return None if self.quality is None else int(self.quality[0])

    def default_margin(self, traits: Traits) -> float:
        return traits.margin * traits.margin_growth ** ((self.stored_quality or 0) / QUALITY_STEPS)

    def controls(self, canvas: Canvas) -> Controls:
        """What the decoder knows, at the compiled size."""
        coded, compiled = latent_size(canvas.coded), latent_size(canvas.compiled)
        zeros = np.zeros((self.batch, *coded), np.int32)
        factor: AnyArray = np.ones(zeros.shape, np.float32)
        if self.factor_index is not None and self.spared is not None:
            coarse = 1 + np.float32(FACTOR_STEP) * self.factor_index[:, None, None].astype(np.float32)
            factor = namespace(coarse, self.spared).where(self.spared, np.float32(1), coarse)
        quality: Any = np.full(self.batch, DEFAULT_QUALITY * QUALITY_STEPS) if self.quality is None else self.quality
        return Controls(
            quality=quality.astype(np.float32) / np.float32(QUALITY_STEPS),
            groups=pad_to(zeros if self.groups is None else pad_to(self.groups, coded), compiled, fill=SKIP),
            factor=pad_to(factor, compiled),
            levels=pad_to(zeros if self.levels is None else self.levels.astype(np.int32), compiled),
        )

    def encoder_controls(self, canvas: Canvas, traits: Traits) -> Controls:
        controls = self.controls(canvas)
        if traits.roi != "importance":
            return controls
        importance = np.ones((self.batch, *canvas.compiled), np.float32) if self.importance is None else self.importance
        return controls.replace(importance=pad_to(importance, canvas.compiled))

    def header_fields(self, block: int | None) -> dict[str, Any]:
        """For a batch of one. Maps that change nothing are left out."""
        fields: dict[str, Any] = {"quality": self.stored_quality}
        if self.levels is not None and self.levels.any():
            fields["levels"] = self.levels[0]
        if self.factor_index is not None and self.spared is not None and self.factor_index[0] and not self.spared.all():
            fields["ahonen"] = Ahonen(int(self.factor_index[0]), np.asarray(self.spared[0]))
        if self.groups is not None:
            block = block or (
                DEFAULT_BLOCK if _constant_on(self.groups, DEFAULT_BLOCK // LATENT_STRIDE) else LATENT_STRIDE
            )
            cells = block // LATENT_STRIDE
            fields["groups"] = GroupMap(np.asarray(self.groups[0, ::cells, ::cells]), block)
        return fields

    @classmethod
    def from_header(cls, header: Header) -> "Settings":
        size, ahonen, groups = latent_size((header.height, header.width)), header.ahonen, header.groups
        return cls(
            batch=1,
            quality=None if header.quality is None else np.array([header.quality]),
            levels=None if header.levels is None else header.levels[None],
            factor_index=np.array([ahonen.index]) if ahonen else None,
            spared=ahonen.mask[None] if ahonen else None,
            groups=expand(groups.labels[None], groups.block // LATENT_STRIDE, size) if groups else None,
        )


def expand(grid: AnyArray, times: int, size: Size) -> Any:
    """Repeat each value of a `batch rows columns` grid along both axes, up to `size`."""
    return grid[:, np.arange(size[0]) // times][:, :, np.arange(size[1]) // times]


def choose_settings(
    traits: Traits,
    batch: int,
    *,
    quality: Any,
    roi: AnyArray | None,
    background: Any,
    qf: Any,
    groups: AnyArray | None,
    block: int | None,
) -> Settings:
    """`roi` and `groups` are `batch H W`. A control that the model cannot honour is an error."""
    settings = Settings(batch)
    if traits.variable_rate:
        settings = settings.at_quality(DEFAULT_QUALITY if quality is None else quality)
    elif quality is not None:
        raise InputError("this model has one fixed rate, so it takes no quality; `lite` and `prompt` models do")
    if background is not None:
        background = checked_number("background", background, 0, 1, batch)
    if roi is not None:
        settings = _with_roi(settings, traits, roi, background, qf)
    elif qf is not None:
        raise InputError("qf coarsens the background, so it needs an ROI")
    elif background is not None:
        warnings.warn("background has no effect without an ROI", JaxroiWarning, stacklevel=3)
    if groups is not None:
        if not traits.groups:
            raise InputError("this model cannot keep groups apart; `lite` and `group` models can")
        settings = replace(settings, groups=_group_cells(groups, block))
    elif block is not None:
        raise InputError("block is the grid of the group map, so it needs groups")
    return settings


def _with_roi(settings: Settings, traits: Traits, roi: AnyArray, background: AnyArray | None, qf: Any) -> Settings:
    aligned = round_up(roi.shape[1], LATENT_STRIDE), round_up(roi.shape[2], LATENT_STRIDE)
    if qf is None and background is None:
        background = np.full(settings.batch, traits.background, np.float32)
    factor = None if qf is None else checked_number("qf", qf, 1, LARGEST_FACTOR, settings.batch)
    if background is not None and traits.roi == "factor":
        if factor is not None:
            raise InputError("this model honours an ROI by qf alone, and background is another way to set it: give one")
        # High-rate theory: the best step goes as the weight on squared error to the power -1/2.
        factor = namespace(background).maximum(background, LARGEST_FACTOR**-2) ** -0.5
    elif background is not None:
        floor = background[:, None, None]
        importance = floor + (1 - floor) * roi
        if traits.roi == "levels":
            settings = replace(settings, levels=importance_levels(pad_to(importance, aligned)))
        else:
            settings = replace(settings, importance=importance)
    if factor is None:
        return settings
    inside = (roi > 0) & (roi >= roi.max(axis=(1, 2), keepdims=True) / 2)
    spared = block_means(pad_to(inside, aligned).astype(np.float32), LATENT_STRIDE) > 0
    return replace(settings, factor_index=namespace(factor).round((factor - 1) / FACTOR_STEP), spared=spared)


def _constant_on(grid: AnyArray, side: int) -> Any:
    return (grid == expand(grid[:, ::side, ::side], side, size_of(grid))).all(axis=(1, 2))


def _group_cells(labels: AnyArray, block: int | None) -> AnyArray:
    """Labels per 16-pixel cell. Without `block`, a map that already lies on those cells is kept as it is."""
    if block is not None and (not isinstance(block, int | np.integer) or block <= 0 or block % LATENT_STRIDE):
        raise InputError(f"block must be a positive multiple of {LATENT_STRIDE} pixels, not {block!r}")
    size, side = latent_size(size_of(labels)), block or DEFAULT_BLOCK
    if is_traced(labels):
        labels = labels.astype(np.int32)
        voted: AnyArray = _vote(jnp.asarray(labels), side)
    else:
        labels = np.stack([read_labels(one, one.shape) for one in labels])
        if block is None and _constant_on(labels, LATENT_STRIDE).all():
            return labels[:, ::LATENT_STRIDE, ::LATENT_STRIDE]
        voted = np.stack([block_groups(one, side) for one in labels])
    cells = expand(voted, side // LATENT_STRIDE, size)
    if block is not None:
        return cells
    as_given = _constant_on(labels, LATENT_STRIDE)[:, None, None]
    return namespace(labels).where(as_given, labels[:, ::LATENT_STRIDE, ::LATENT_STRIDE], cells)


def _vote(labels: Int[Array, "batch H W"], side: int) -> Int[Array, "batch rows columns"]:
    """`block_groups` in fixed shapes, for traced labels: the commonest label but 0, and the lower on a tie."""
    padded = pad_to(labels, (round_up(labels.shape[1], side), round_up(labels.shape[2], side)), fill=0)
    batch, height, width = padded.shape
    blocks = padded.reshape(batch, height // side, side, width // side, side).swapaxes(2, 3)
    ordered = jnp.sort(blocks.reshape(*blocks.shape[:3], -1), axis=-1)
    place = jnp.arange(side * side)
    run_start = jax.lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1, axis=-1), place, 0), axis=3)
    votes = jnp.where(ordered == 0, 0, place - run_start + 1)
    return jnp.take_along_axis(ordered, votes.argmax(axis=-1)[..., None], axis=-1)[..., 0]
