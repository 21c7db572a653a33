"""SOAP (Vyas et al. 2024, arXiv 2409.11321): Adam in the eigenbasis of each matrix's gradient statistics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

_LARGEST_SIDE = 512
"""A longer side is left unrotated, since the cost grows with its square."""
_STATISTICS_EVERY, _BASIS_EVERY, _EARLY_STEPS = 4, 24, 100
_MOMENTUM, _VARIANCE_DECAY, _STATISTICS_DECAY = 0.9, 0.98, 0.95

Sides = tuple[Array | None, Array | None]


class _Matrix(NamedTuple):
    """The moments are kept in the rotated basis."""

    momentum: Array
    variance: Array
    statistics: Sides
    bases: Sides


class SoapState(NamedTuple):
    steps: Array
    matrices: list[_Matrix]


def scale_by_soap() -> optax.GradientTransformation:
    """Every leaf needs two axes or more; all but the last are treated as one."""

    def init(params: optax.Params) -> SoapState:
        return SoapState(jnp.zeros((), jnp.int32), [_start(_as_matrix(leaf)) for leaf in jax.tree.leaves(params)])

    def update(
        updates: optax.Updates, state: SoapState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, SoapState]:
        leaves, structure = jax.tree.flatten(updates)
        gradients, steps = [_as_matrix(leaf) for leaf in leaves], state.steps + 1
        observing = state.steps % _STATISTICS_EVERY == 0
        turning = observing & ((state.steps % _BASIS_EVERY == 0) | (state.steps < _EARLY_STEPS))
        matrices = jax.lax.cond(observing, lambda m: list(map(_observe, m, gradients)), lambda m: m, state.matrices)
        matrices = jax.lax.cond(turning, lambda m: list(map(_turn, m)), lambda m: m, matrices)
        matrices = list(map(_accumulate, matrices, gradients))
        unbias = jnp.sqrt(1 - _VARIANCE_DECAY**steps) / (1 - _MOMENTUM**steps)
        directions = [
            _rotate(unbias * m.momentum / (jnp.sqrt(m.variance) + 1e-12), _transposed(m.bases)).reshape(leaf.shape)
            for m, leaf in zip(matrices, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, directions), SoapState(steps, matrices)

    return optax.GradientTransformation(init, update)


def _as_matrix(leaf: Array) -> Float[Array, "rows columns"]:
    return leaf.reshape(-1, leaf.shape[-1])


def _start(matrix: Array) -> _Matrix:
    def squares(scale: float) -> Sides:
        left, right = (scale * jnp.eye(side) if side <= _LARGEST_SIDE else None for side in matrix.shape)
        return left, right

    return _Matrix(jnp.zeros_like(matrix), jnp.zeros_like(matrix), squares(0.0), squares(1.0))


def _transposed(sides: Sides) -> Sides:
    return jax.tree.map(jnp.transpose, sides)


def _rotate(matrix: Array, bases: Sides) -> Array:
    left, right = bases
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def _observe(matrix: _Matrix, gradient: Array) -> _Matrix:
    left, right = (
        None if old is None else _STATISTICS_DECAY * old + side @ side.T
        for old, side in zip(matrix.statistics, (gradient, gradient.T), strict=True)
    )
    return matrix._replace(statistics=(left, right))


def _turn(matrix: _Matrix) -> _Matrix:
    """One step of orthogonal iteration towards the eigenvectors, carrying the moments along."""

    def iterate(statistics: Array, basis: Array) -> Array:
        return jnp.linalg.qr(statistics @ basis / (jnp.trace(statistics) + 1e-30) + 1e-7 * basis)[0]

    bases = jax.tree.map(iterate, matrix.statistics, matrix.bases)
    change = jax.tree.map(lambda old, new: old.T @ new, matrix.bases, bases)
    variance = _rotate(matrix.variance, jax.tree.map(jnp.square, change))
    return _Matrix(_rotate(matrix.momentum, change), variance, matrix.statistics, bases)


def _accumulate(matrix: _Matrix, gradient: Array) -> _Matrix:
    rotated = _rotate(gradient, matrix.bases)
    return matrix._replace(
        momentum=_MOMENTUM * matrix.momentum + (1 - _MOMENTUM) * rotated,
        variance=_VARIANCE_DECAY * matrix.variance + (1 - _VARIANCE_DECAY) * jnp.square(rotated),
    )
