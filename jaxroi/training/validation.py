"""Rate, quality and a picture, from images that training does not see."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxroi.entropy import Controls
from jaxroi.models import CodecModule

_PICTURED, _PICTURED_QUALITY = 4, 0.5


@partial(jax.jit, static_argnums=0)
def _measure(
    module: CodecModule, params: dict[str, Any], crops: jax.Array, quality: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    count, height, width, _ = crops.shape
    out: Any = module.apply({"params": params}, crops / 255.0, Controls.plain(count, height, width, quality))
    decoded = jnp.round(255 * jnp.clip(out.x_hat, 0, 1))
    psnr = 10 * jnp.log10(255**2 / (jnp.square(decoded - crops).mean(axis=(1, 2, 3)) + 1e-4))
    return out.bits.mean() / (height * width), psnr.mean(), decoded[:_PICTURED].astype(jnp.uint8)


def validate(
    module: CodecModule, params: dict[str, Any], crops: np.ndarray
) -> tuple[list[dict[str, float]], np.ndarray]:
    """A point for each quality, and a picture of some crops above their reconstructions."""
    qualities = (0.0, 0.25, 0.5, 0.75, 1.0) if module.traits.variable_rate else (_PICTURED_QUALITY,)
    results = {quality: jax.device_get(_measure(module, params, crops, quality)) for quality in qualities}
    points = [{"quality": q, "estimated_bpp": float(bpp), "psnr": float(psnr)} for q, (bpp, psnr, _) in results.items()]
    return points, np.vstack([np.hstack(list(row)) for row in (crops[:_PICTURED], results[_PICTURED_QUALITY][2])])
