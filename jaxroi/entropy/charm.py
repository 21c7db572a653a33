"""The channel-wise autoregressive model (Minnen and Singh 2020)."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from jaxroi.entropy.controls import Controls
from jaxroi.entropy.distributions import Gaussian
from jaxroi.entropy.schedule import EntropyModel, State, Step, Sweep


class ChARM(EntropyModel):
    """Codes y in equal slices of channels, each predicted from `state["hyper"]` and the slices before it.

    Attributes:
        means, scales: A network for each slice.
        corrections: None, or for each slice a network that moves its decoded values by up to ±½.
        support: Slices see only this many of the first ones, so all the others are coded in one step. None is all.
        sliced_hyper: Each slice reads its own share of the hyper features. Otherwise, every mean and correction reads
            their first half, and every scale the second.
    """

    channels: int
    means: Sequence[nn.Module]
    scales: Sequence[nn.Module]
    corrections: Sequence[nn.Module] | None = None
    support: int | None = None
    sliced_hyper: bool = False

    def steps(self, controls: Controls, train: bool = False) -> Sequence[Step | Sweep]:
        count = len(self.means)
        alone = count - 1 if self.support is None else min(self.support, count - 1)
        turns = [range(index, index + 1) for index in range(alone)] + [range(alone, count)]
        return [self._step(slices, controls) for slices in turns]

    @nn.nowrap
    def _step(self, slices: range, controls: Controls) -> Step:
        width = self.channels // len(self.means)

        def earlier(state: State) -> list[Array]:
            return [state["y_hat"]] if slices.start else []

        def inputs(state: State, index: int, half: int, *more: Array) -> Array:
            parts, part = (len(self.means), index) if self.sliced_hyper else (2, half)
            return jnp.concatenate([jnp.split(state["hyper"], parts, axis=-1)[part], *earlier(state), *more], axis=-1)

        def predict(state: State) -> Gaussian:
            means = [self.means[index](inputs(state, index, 0)) for index in slices]
            scales = [self.scales[index](inputs(state, index, 1)) for index in slices]
            return Gaussian(jnp.concatenate(means, axis=-1), jnp.concatenate(scales, axis=-1))

        def update(state: State, values: Array) -> State:
            finished = jnp.split(values, len(slices), axis=-1)
            if self.corrections is not None:
                finished = [
                    value + 0.5 * jnp.tanh(self.corrections[index](inputs(state, index, 0, value)))
                    for index, value in zip(slices, finished, strict=True)
                ]
            return {**state, "y_hat": jnp.concatenate([*earlier(state), *finished], axis=-1)}

        channels = slice(slices.start * width, slices.stop * width)
        return Step("y", lambda latents: latents.y[..., channels], predict, update, controls.groups)
