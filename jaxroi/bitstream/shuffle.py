"""The keyed Fisher-Yates shuffle of Feng et al. 2023.

A research reproduction, not protection: it keeps the symbols' histogram, and one key gives the same order in every
file. Use `encryption` to keep a group secret.
"""

import hashlib

import numpy as np
from jaxtyping import Int64

KEY_CHECK_BYTES = 4


def key_check(key: bytes) -> bytes:
    """Tells a wrong key from a decoder that has gone astray."""
    return hashlib.shake_256(b"jroi shuffle check" + key).digest(KEY_CHECK_BYTES)


def permutation(key: bytes, offset: int, count: int) -> Int64[np.ndarray, " count"]:
    """The coding order of `count` symbols that begin `offset` symbols into their substream."""
    stream = hashlib.shake_256(b"jroi shuffle order" + offset.to_bytes(8) + key).digest(8 * count)
    partners = np.frombuffer(stream, ">u8") % np.arange(1, count + 1, dtype=np.uint64)
    order = np.arange(count, dtype=np.int64)
    items, partner_of = order.data, partners.astype(np.int64).data  # Memory views index faster than arrays.
    for index in range(count - 1, 0, -1):
        partner = partner_of[index]
        items[index], items[partner] = items[partner], items[index]
    return order
