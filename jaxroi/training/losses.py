"""The rate-distortion losses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from jaxroi.entropy import Controls
from jaxroi.layers.ms_ssim import ms_ssim
from jaxroi.models import CodecModule
from jaxroi.models.importance import LEAST_IMPORTANCE, AnyArray, block_means, importance_levels
from jaxroi.training.data import Batch
from jaxroi.training.recipe import Stage

_TYPICAL_LAMBDA = 0.02
_LEAST_LAMBDA = 1e-4
"""For `rate_balance`, so that a sample whose importance is all zero does not drown the rest of its batch."""


class Metrics(struct.PyTreeNode):
    """Scalar means over a batch. `bpp` is an estimate."""

    loss: Any
    bpp: Any
    psnr: Any


def _computing_in(module: CodecModule, dtype: str) -> CodecModule:
    if dtype == "float32":
        return module
    changes = {name: dtype for name in ("dtype", "entropy_dtype") if hasattr(module.config, name)}
    return module.clone(config=dataclasses.replace(module.config, **changes))


def _pixel_weights(
    module: CodecModule, stage: Stage, importance: Float[AnyArray, "batch H W"]
) -> Float[AnyArray, "batch H W"]:
    if stage.distortion == "masked-mse":
        # Jin et al. multiply the error by their half-size mask, enlarged, before squaring it.
        return jnp.square(jax.image.resize(block_means(importance, 2), importance.shape, "bilinear"))
    return jnp.maximum(importance, LEAST_IMPORTANCE) if module.traits.roi == "levels" else importance


def rate_distortion(
    module: CodecModule, stage: Stage, params: dict[str, Any], batch: Batch, key: Array
) -> tuple[Float[Array, ""], Metrics]:
    """Bits per pixel plus λ times the distortion. The first result also has the priors' auxiliary loss."""
    x = batch.image / jnp.float32(255)
    controls = Controls.plain(*x.shape[:3]).replace(
        quality=batch.quality,
        groups=batch.groups,
        importance=batch.importance,
        levels=importance_levels(batch.importance),
        segments=batch.segments,
    )
    noisy = stage.quantisation == "noise"
    out: Any = _computing_in(module, stage.dtype).apply({"params": params}, x, controls, noisy, rngs={"noise": key})
    low, high = stage.lambdas
    lambdas = low * (high / low) ** batch.quality
    weight = lambdas[:, None, None] * _pixel_weights(module, stage, batch.importance)
    error = jnp.square(out.x_hat - x)
    bpp = out.bits / (x.shape[1] * x.shape[2])
    if stage.distortion == "ms-ssim":
        cost = bpp + lambdas * (1 - ms_ssim(out.x_hat, x))
    else:
        cost = bpp + 255**2 * jnp.mean(weight[..., None] * error, axis=(1, 2, 3))
    balance = (jnp.maximum(weight.mean(axis=(1, 2)), _LEAST_LAMBDA) / _TYPICAL_LAMBDA) ** -stage.rate_balance
    loss = jnp.mean(cost * balance)
    psnr = -10 * jnp.log10(error.mean(axis=(1, 2, 3)) + 1e-10)
    return loss + out.auxiliary_loss, Metrics(loss, bpp.mean(), psnr.mean())
