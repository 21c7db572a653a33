"""Region-of-interest learned image compression in JAX and Flax."""
