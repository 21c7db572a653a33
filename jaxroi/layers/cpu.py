"""The one switch between plain large operations and forms that are faster on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
from jaxtyping import Array

CHUNK_VALUES = 2**17
"""The size of a chunk's input, chosen so that what is computed from it stays in the cache."""

_FEWEST_CHUNKS = 8


def on_cpu(fast: Callable[..., Array], plain: Callable[..., Array], *arguments: Any) -> Array:
    """`fast(*arguments)` when the program is lowered for a CPU, and `plain(*arguments)` for any other platform."""
    return jax.lax.platform_dependent(*arguments, cpu=fast, default=plain)


def rowwise(module: nn.Module, method: str, rows: Any) -> Array:
    """Call a bound module's method, which must treat each index of the first axis of `rows` (a pytree) alone.

    A CPU takes a few rows at a time, which is faster and keeps wide hidden layers out of memory.
    """
    first = jax.tree.leaves(rows)[0]
    count, wanted = len(first), max(1, CHUNK_VALUES * len(first) // first.size)
    if count < _FEWEST_CHUNKS * wanted or module.is_initializing() or module.is_mutable_collection("intermediates"):
        return getattr(module, method)(rows)
    size = max(divisor for divisor in range(1, wanted * 3 // 2 + 1) if count % divisor == 0)
    whole: Callable[..., Any] = partial(
        module.clone(parent=None).apply, {"params": module.variables["params"]}, method=method
    )

    def in_chunks(rows: Any) -> Array:
        result = jax.lax.map(whole, jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows))
        return result.reshape(count, *result.shape[2:])

    return on_cpu(in_chunks, whole, rows)
