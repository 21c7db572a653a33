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


def matching(flat: Flat, stage: Stage, key: str) -> set[str]:
    """The paths that one of a stage's lists of patterns names."""
    paths: set[str] = set()
    for pattern in getattr(stage, key):
        if not (found := [path for path in flat if fnmatchcase(path, pattern)]):
            raise TrainingError(f"{key}: {pattern!r} matches no parameter; paths look like {next(iter(flat))!r}")
        paths.update(found)
    return paths


def split_frozen(params: dict[str, Any], stage: Stage) -> tuple[Flat, Flat]:
    """The trained and the frozen parameters, each by its path, such as "analysis/correction/gate/bias"."""
    flat = traverse_util.flatten_dict(params, sep="/")
    trained = (matching(flat, stage, "only") or set(flat)) - matching(flat, stage, "frozen")
    frozen = {path: leaf for path, leaf in flat.items() if path not in trained}
    if len(frozen) == len(flat):
        raise TrainingError(f"stage {stage.name} freezes every parameter")
    return {path: leaf for path, leaf in flat.items() if path not in frozen}, frozen


def learning_rate(stage: Stage, step: Int[Array, ""]) -> Float[Array, ""]:
    """`step` counts from the stage's start."""
    rising = (step + 1) / max(stage.warmup, 1)
    falling = (stage.steps - step) / max(stage.decay * stage.steps, 1)
    rate = stage.learning_rate * jnp.minimum(jnp.minimum(rising, falling), 1)
    for fraction in stage.drops:
        rate *= jnp.where(step >= round(fraction * stage.steps), stage.drop_factor, 1)
    return rate


def has_own_rate(stage: Stage, path: str) -> bool:
    return stage.quantile_rate > 0 and path.endswith("quantiles")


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
    clipped = optax.chain(optax.clip_by_global_norm(stage.clip), by_kind)
    if not stage.quantile_rate:
        return clipped
    # The auxiliary loss has a large gradient, which must not count towards the norm that is clipped.
    return optax.multi_transform(
        {"main": clipped, "quantiles": optax.scale_by_adam()},
        lambda flat: {path: "quantiles" if has_own_rate(stage, path) else "main" for path in flat},
    )
