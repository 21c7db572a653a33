"""One step of training, as a pure function."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct, traverse_util
from jaxtyping import Array, Float

from jaxroi.entropy import Controls
from jaxroi.models import CodecModule
from jaxroi.models.importance import LEAST_IMPORTANCE, importance_levels
from jaxroi.training.data import Batch
from jaxroi.training.optimiser import Flat, directions, learning_rate, split_frozen
from jaxroi.training.recipe import Stage

_TYPICAL_LAMBDA = 0.02


class TrainState(struct.PyTreeNode):
    """`step` counts from the stage's start, and `skipped` counts its steps that had a non-finite gradient."""

    params: dict[str, Any]
    optimiser: Any
    step: Array
    skipped: Array

    @classmethod
    def start(cls, params: dict[str, Any], stage: Stage) -> "TrainState":
        optimiser = directions(stage).init(split_frozen(params, stage)[0])
        return cls(params, optimiser, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


class Metrics(struct.PyTreeNode):
    """Means over a batch. `bpp` is an estimate."""

    loss: Array
    bpp: Array
    psnr: Array


def _computing_in(module: CodecModule, dtype: str) -> CodecModule:
    if dtype == "float32":
        return module
    changes = {name: dtype for name in ("dtype", "entropy_dtype") if hasattr(module.config, name)}
    return module.clone(config=dataclasses.replace(module.config, **changes))


def rate_distortion(
    module: CodecModule, stage: Stage, params: dict[str, Any], batch: Batch, key: Array
) -> tuple[Float[Array, ""], Metrics]:
    """Bits per pixel plus λ·255² times the squared error weighted by importance."""
    x = batch.image / jnp.float32(255)
    controls = Controls.plain(*x.shape[:3]).replace(
        quality=batch.quality,
        groups=batch.groups,
        importance=batch.importance,
        levels=importance_levels(batch.importance),
    )
    noisy = stage.quantisation == "noise"
    out = _computing_in(module, stage.dtype).apply({"params": params}, x, controls, noisy, rngs={"noise": key})
    low, high = stage.lambdas
    weight = (low * (high / low) ** batch.quality)[:, None, None] * jnp.maximum(batch.importance, LEAST_IMPORTANCE)
    error = jnp.square(out.x_hat - x)
    bpp = out.bits / (x.shape[1] * x.shape[2])
    cost = bpp + 255**2 * jnp.mean(weight[..., None] * error, axis=(1, 2, 3))
    loss = jnp.mean(cost * (weight.mean(axis=(1, 2)) / _TYPICAL_LAMBDA) ** -stage.rate_balance)
    psnr = -10 * jnp.log10(error.mean(axis=(1, 2, 3)) + 1e-10)
    return loss + out.auxiliary_loss, Metrics(loss, bpp.mean(), psnr.mean())


def train_step(
    module: CodecModule, stage: Stage, state: TrainState, batch: Batch, key: Array, axis_name: str | None = None
) -> tuple[TrainState, Metrics]:
    """`module` and `stage` are static. `key` may be the same at every step. Under pmap, give `axis_name`."""
    trained, frozen = split_frozen(state.params, stage)
    key = jax.random.fold_in(key, state.step)
    if axis_name is not None:
        key = jax.random.fold_in(key, jax.lax.axis_index(axis_name))

    def loss(trained: Flat) -> tuple[Array, Metrics]:
        return rate_distortion(module, stage, traverse_util.unflatten_dict(trained | frozen, sep="/"), batch, key)

    gradients, metrics = jax.grad(loss, has_aux=True)(trained)
    if axis_name is not None:
        gradients, metrics = jax.lax.pmean((gradients, metrics), axis_name)

    def descend() -> tuple[Flat, Any]:
        moves, optimiser = directions(stage).update(gradients, state.optimiser, trained)
        rate = learning_rate(stage, state.step)
        return jax.tree.map(lambda leaf, move: leaf - rate * move, trained, moves), optimiser

    finite = jnp.isfinite(metrics.loss + sum(jnp.square(leaf).sum() for leaf in gradients.values()))
    trained, optimiser = jax.lax.cond(finite, descend, lambda: (trained, state.optimiser))
    params = traverse_util.unflatten_dict(trained | frozen, sep="/")
    return TrainState(params, optimiser, state.step + 1, state.skipped + ~finite), metrics
