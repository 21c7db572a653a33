"""One step of training, as a pure function."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct, traverse_util
from jaxtyping import Array

from jaxroi.errors import TrainingError
from jaxroi.models import CodecModule
from jaxroi.training.data import Batch
from jaxroi.training.losses import Metrics, rate_distortion
from jaxroi.training.optimiser import Flat, directions, has_own_rate, learning_rate, matching, split_frozen
from jaxroi.training.recipe import Stage


class TrainState(struct.PyTreeNode):
    """`step` counts from the stage's start, and `skipped` counts its steps that had a non-finite gradient.

    `average` is the moving average of `params`, in a stage with `ema`.
    """

    params: Any
    optimiser: Any
    step: Any
    skipped: Any
    average: Any = None

    @classmethod
    def start(cls, params: dict[str, Any], stage: Stage) -> "TrainState":
        optimiser = directions(stage).init(split_frozen(params, stage)[0])
        average = jax.tree.map(jnp.copy, params) if stage.ema else None  # A buffer can be donated only once.
        return cls(params, optimiser, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), average)

    @property
    def result(self) -> dict[str, Any]:
        """The parameters to code with."""
        return self.params if self.average is None else self.average


def _nested(flat: Flat) -> dict[str, Any]:
    return traverse_util.unflatten_dict(flat, sep="/")


def _gradients(
    module: CodecModule, stage: Stage, trained: Flat, frozen: Flat, batch: Batch, key: Array
) -> tuple[Flat, Metrics]:
    def of_part(part: Batch, key: Array) -> tuple[Flat, Metrics]:
        loss = jax.grad(lambda flat: rate_distortion(module, stage, _nested(flat | frozen), part, key), has_aux=True)
        return loss(trained)

    count = stage.accumulate
    if count == 1:
        return of_part(batch, key)
    if len(batch.image) % count:
        raise TrainingError(f"a batch of {len(batch.image)} does not divide into accumulate = {count} parts")

    def add(total: Any, inputs: tuple[Batch, Array]) -> tuple[Any, Metrics]:
        gradients, metrics = of_part(*inputs)
        return jax.tree.map(lambda old, new: old + new / count, total, gradients), metrics

    # Each part takes every `count`-th sample, so samples stay on their devices.
    parts = jax.tree.map(lambda leaf: leaf.reshape(-1, count, *leaf.shape[1:]).swapaxes(0, 1), batch)
    total, metrics = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, trained), (parts, jax.random.split(key, count)))
    return total, jax.tree.map(jnp.mean, metrics)


def train_step(
    module: CodecModule,
    stage: Stage,
    state: TrainState,
    batch: Batch,
    key: Array,
    axis_name: str | None = None,
    *,
    rate: Array | float | None = None,
) -> tuple[TrainState, Metrics]:
    """`module` and `stage` are static. `key` may be the same at every step. Under pmap, give `axis_name`.

    `rate` replaces the stage's learning-rate schedule, so that one compiled step serves any schedule.
    """
    trained, frozen = split_frozen(state.params, stage)
    key = jax.random.fold_in(key, state.step)
    if axis_name is not None:
        key = jax.random.fold_in(key, jax.lax.axis_index(axis_name))
    gradients, metrics = _gradients(module, stage, trained, frozen, batch, key)
    if axis_name is not None:
        gradients, metrics = jax.lax.pmean((gradients, metrics), axis_name)

    def descend() -> tuple[Flat, Any]:
        moves, optimiser = directions(stage).update(gradients, state.optimiser, trained)
        main = learning_rate(stage, state.step) if rate is None else rate
        rates = {path: stage.quantile_rate if has_own_rate(stage, path) else main for path in trained}
        rates |= dict.fromkeys(matching(trained | frozen, stage, "slow"), stage.slow_factor * main)
        return {path: leaf - rates[path] * moves[path] for path, leaf in trained.items()}, optimiser

    finite = jnp.isfinite(metrics.loss + sum(jnp.square(leaf).sum() for leaf in gradients.values()))
    trained, optimiser = jax.lax.cond(finite, descend, lambda: (trained, state.optimiser))
    average = state.average
    if average is not None:
        # A shorter memory at first, so that the starting point is soon forgotten.
        share = finite * (1 - jnp.minimum(stage.ema, (1 + state.step) / (10 + state.step)))
        old = traverse_util.flatten_dict(average, sep="/")
        average = _nested(old | {path: old[path] + share * (leaf - old[path]) for path, leaf in trained.items()})
    return TrainState(_nested(trained | frozen), optimiser, state.step + 1, state.skipped + ~finite, average), metrics
