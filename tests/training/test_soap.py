import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxroi.training.soap import scale_by_soap


def test_soap_solves_a_rotated_ill_conditioned_problem_that_stalls_adam():
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.normal(size=(12, 12)))[0]
    inputs = jnp.asarray(np.geomspace(1, 1e-3, 12)[:, None] * rotation)
    truth = jnp.asarray(random.normal(size=(12, 16)))

    def distance_after(optimiser):
        def step(carry, rate):
            weights, state = carry
            gradient = jax.grad(lambda w: jnp.square(inputs @ (w - truth)).sum())(weights)
            move, state = optimiser.update(gradient, state)
            return (weights - rate * move, state), None

        start = jnp.zeros_like(truth)
        (weights, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), jnp.linspace(0.05, 0, 400))
        return jnp.abs(weights - truth).mean()

    assert distance_after(scale_by_soap()) < 0.1 * distance_after(optax.scale_by_adam())
