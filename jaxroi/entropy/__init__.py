"""Priors, quantisation and context schedules. Nothing here knows of bytes."""

from jaxroi.entropy import drivers
from jaxroi.entropy.controls import LATENT_STRIDE, SHARED, SKIP, Controls
from jaxroi.entropy.distributions import Distribution, Factorized, Gaussian, Logistic, Scaled
from jaxroi.entropy.factorized import FactorizedPrior
from jaxroi.entropy.gradients import bound, straight_through
from jaxroi.entropy.schedule import EntropyModel, Latents, State, Step, Sweep

__all__ = [
    "LATENT_STRIDE",
    "SHARED",
    "SKIP",
    "Controls",
    "Distribution",
    "EntropyModel",
    "Factorized",
    "FactorizedPrior",
    "Gaussian",
    "Latents",
    "Logistic",
    "Scaled",
    "State",
    "Step",
    "Sweep",
    "bound",
    "drivers",
    "straight_through",
]
