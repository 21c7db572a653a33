"""A lapped block transform whose overlap stops at group borders.

It is a DCT after a filter across block edges (Tran, Liang and Tu, "Lapped transform via time-domain pre- and
post-filtering", 2003). The filter can be left out at any edge and the transform stays invertible.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

BLOCK = 16
_HALF = BLOCK // 2
_OPPONENT_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_COLOUR_CONTRAST = np.array([1.0, 0.22, 0.11])


class Spectrum(NamedTuple):
    """An orthonormal basis of flattened RGB patches: the three means, then the rest by falling energy."""

    basis: Float[np.ndarray, "pixels components"]
    deviation: Float[np.ndarray, " components"]


@cache
def spectrum(side: int) -> Spectrum:
    """The colour DCT of side×side patches, with each component's size in a typical photo (a power law)."""
    basis = np.einsum("ui,vj,ck->ijkuvc", _dct(side), _dct(side), _OPPONENT_COLOURS).reshape(3 * side**2, -1)
    order = _by_energy(side)
    return Spectrum(basis[:, order].astype(np.float32), _deviation(side)[order].astype(np.float32))


def forward_dct(x: Float[Array, "batch H W 3"], kept: int) -> Float[Array, "batch h w components"]:
    """The first `kept` components of `spectrum(BLOCK)` in each block, transformed one axis at a time."""
    batch, height, width = len(x), x.shape[1] // BLOCK, x.shape[2] // BLOCK
    down = jnp.broadcast_to(_dct(BLOCK).astype(np.float32), (batch, height, BLOCK, BLOCK))
    rows = jnp.matmul(down, x.reshape(batch, height, BLOCK, -1), precision="highest").reshape(-1, 3 * BLOCK)
    rows = jnp.dot(rows, _across().T, precision="highest").reshape(batch, height, -1)
    row, column = np.divmod(_by_energy(BLOCK)[:kept], 3 * BLOCK)
    places = (row * width + np.arange(width)[:, None]) * 3 * BLOCK + column
    return rows.at[..., places.astype(np.int32)].get(mode="promise_in_bounds")


def inverse_dct(y: Float[Array, "batch h w components"]) -> Float[Array, "batch 16*h 16*w 3"]:
    """The blocks that have these first components of `spectrum(BLOCK)`, transformed one axis at a time."""
    batch, height, width, kept = y.shape
    places = np.minimum(np.argsort(_by_energy(BLOCK)), kept)
    full = jnp.pad(y, ((0, 0),) * 3 + ((0, 1),)).at[..., places].get(mode="promise_in_bounds")
    rows = from_patches(full, BLOCK).reshape(batch, height, BLOCK, -1)
    down = jnp.broadcast_to(_dct(BLOCK).T.astype(np.float32), (batch, height, BLOCK, BLOCK))
    rows = jnp.matmul(down, rows, precision="highest").reshape(-1, 3 * BLOCK)
    return jnp.dot(rows, _across(), precision="highest").reshape(batch, height * BLOCK, width * BLOCK, 3)


def to_patches(x: Float[Array, "batch H W c"], side: int) -> Float[Array, "batch h w flat"]:
    batch, height, width, channels = x.shape
    x = x.reshape(batch, height // side, side, width // side, side * channels)
    return x.swapaxes(2, 3).reshape(batch, height // side, width // side, -1)


def from_patches(patches: Float[Array, "batch h w flat"], side: int) -> Float[Array, "batch H W c"]:
    batch, height, width, _ = patches.shape
    x = patches.reshape(batch, height, width, side, -1).swapaxes(2, 3)
    return x.reshape(batch, height * side, width * side, -1)


def filter_edges(
    x: Float[Array, "batch H W 3"], groups: Int[Array, "batch h w"], inverse: bool = False
) -> Float[Array, "batch H W 3"]:
    """Sharpen the step across each block edge inside a group or, with `inverse`, undo that."""
    odd_part = np.concatenate([np.eye(_HALF), -np.eye(_HALF)[::-1]]) / np.sqrt(2)
    change = odd_part @ ((np.linalg.inv(_prefilter()) if inverse else _prefilter()) - np.eye(_HALF)) @ odd_part.T
    rows = x.reshape(*x.shape[:2], -1)
    for one_pass in (_across_rows, _across_columns) if inverse else (_across_columns, _across_rows):
        rows = one_pass(rows, groups, change.astype(np.float32))
    return rows.reshape(x.shape)


def _across_columns(rows: Array, groups: Array, change: np.ndarray) -> Array:
    batch, height, _ = rows.shape
    edges, half = groups.shape[2] - 1, 3 * _HALF
    joined = (groups[:, :, 1:] == groups[:, :, :-1])[:, :, None, :, None]
    straddling = rows[:, :, half:-half].reshape(batch, height // BLOCK, BLOCK, edges, 2 * half)
    per_colour = np.kron(change.T, np.eye(3, dtype=np.float32))
    filtered = straddling + jnp.dot(jnp.where(joined, straddling, 0), per_colour, precision="highest")
    return jax.lax.dynamic_update_slice(rows, filtered.reshape(batch, height, edges * 2 * half), (0, 0, half))


def _across_rows(rows: Array, groups: Array, change: np.ndarray) -> Array:
    batch, height, length = rows.shape
    edges = groups.shape[1] - 1
    joined = (groups[:, 1:] == groups[:, :-1]).repeat(3 * BLOCK, axis=2)
    straddling = rows[:, _HALF:-_HALF].reshape(batch, edges, BLOCK, length)
    delta = jnp.matmul(jnp.broadcast_to(change, (batch, edges, BLOCK, BLOCK)), straddling, precision="highest")
    delta = jnp.where(joined[:, :, None], delta, 0).reshape(batch, height - BLOCK, length)
    return rows + jnp.pad(delta, ((0, 0), (_HALF, _HALF), (0, 0)))


def _deviation(side: int) -> Float[np.ndarray, " components"]:
    frequency = np.arange(side) * BLOCK / side
    squared = frequency[:, None] ** 2 + frequency**2
    return (0.6 * (squared[..., None] + 0.1) ** -0.6 * _COLOUR_CONTRAST).reshape(-1)


def _by_energy(side: int) -> Int[np.ndarray, " components"]:
    return np.concatenate([np.arange(3), 3 + np.argsort(-_deviation(side)[3:].round(9), kind="stable")])


def _dct(size: int) -> np.ndarray:
    basis = np.cos(np.pi * np.arange(size)[:, None] * (np.arange(size) + 0.5) / size)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def _across() -> Float[np.ndarray, "48 48"]:
    """From the frequencies and opponent colours of a block's row to its pixels."""
    return np.kron(_dct(BLOCK), _OPPONENT_COLOURS).astype(np.float32)


def _prefilter() -> np.ndarray:
    """The closed form of the lapped biorthogonal transform, acting on the odd part about an edge."""
    centres = np.arange(_HALF) + 0.5
    dct4 = np.sqrt(2 / _HALF) * np.cos(np.pi * np.outer(centres, centres) / _HALF)
    gains = np.diag([np.sqrt(2)] + [1.0] * (_HALF - 1))
    return _dct(_HALF).T @ gains @ dct4
