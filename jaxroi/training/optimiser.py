"""A stage's optimiser and learning-rate schedule."""

from fnmatch import fnmatchcase
from typing import Any

import jax.numpy as jnp
import optax
from flax import traverse_util
from jaxtyping import Array, Float, Int

from jaxroi.errors import TrainingError
from jaxroi.training.recipe import Stage
from jaxroi.training.soap import scale_by_soap

Flat = dict[str, Any]


def split_frozen(params: dict[str, Any], stage: Stage) -> tuple[Flat, Flat]:
    """The trained and the frozen parameters, each by its path, such as "analysis/correction/gate/bias"."""
    flat = traverse_util.flatten_dict(params, sep="/")
    for pattern in stage.frozen:
        if not any(fnmatchcase(path, pattern) for path in flat):
            raise TrainingError(f"frozen: {pattern!r} matches no parameter; paths look like {next(iter(flat))!r}")
    frozen = {path: leaf for path, leaf in flat.items() if any(fnmatchcase(path, p) for p in stage.frozen)}
    if len(frozen) == len(flat):
        raise TrainingError(f"stage {stage.name} freezes every parameter")
    return {path: leaf for path, leaf in flat.items() if path not in frozen}, frozen


def learning_rate(stage: Stage, step: Int[Array, ""]) -> Float[Array, ""]:
    """`step` counts from the stage's start."""
    rising = (step + 1) / max(stage.warmup, 1)
    falling = (stage.steps - step) / max(stage.decay * stage.steps, 1)
    return stage.learning_rate * jnp.minimum(jnp.minimum(rising, falling), 1)


def directions(stage: Stage) -> optax.GradientTransformation:
    """From the trained parameters' gradients to what the learning rate multiplies."""
    adam = optax.scale_by_adam(b2=0.98 if stage.optimiser == "soap" else 0.999)
    kernels = optax.chain(
        scale_by_soap() if stage.optimiser == "soap" else adam, optax.add_decayed_weights(stage.weight_decay)
    )
    by_kind = optax.multi_transform(
        {"kernel": kernels, "other": adam},
        lambda flat: {path: "kernel" if path.endswith("kernel") else "other" for path in flat},
    )
    return optax.chain(optax.clip_by_global_norm(stage.clip), by_kind)
