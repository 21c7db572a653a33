"""The serial loops of the JAX range coder: two programs, of fixed shapes, in unsigned 32-bit integers.

The coder's interval is `span + 1` wide, from 2¹⁶ to 2³², and grows by a 16-bit word whenever it falls below that.
A bin is packed in one integer: its first count in the low half, and its last count in the high half.
Each program takes one array and returns one, because every further array adds to the cost of a call.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

CHUNK = 1 << 14
STATE = 4  # Leading entries of a program's input and output that hold scalars.
WINDOW = CHUNK // 2  # Words of the code that one call of the decoder sees.
WORDS_PER_SYMBOL = 6  # A bin and the longest escape read no more than this.
ZERO_BIT, ONE_BIT = 0x7FFF_0000, 0xFFFF_8000  # The two halves of the interval, as packed bins.
ROW_FIELDS = 4  # First bin, likeliest bin, escape bin, lowest symbol.

Scalar = UInt32[Array, ""]
Scalars = tuple[Scalar, ...]
u32 = np.uint32


def _at(array: UInt32[Array, " _"], index: Scalar | int) -> Scalar:
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def _put(array: UInt32[Array, " n"], index: Scalar, value: Scalar) -> UInt32[Array, " n"]:
    return lax.dynamic_update_index_in_dim(array, value, index, 0)


def _scale(span: Scalar, count: Scalar) -> Scalar:
    """⌊(span + 1) · count / 2¹⁶⌋ for a count below 2¹⁶, without a 64-bit product."""
    return (span >> 16) * count + (((span & 0xFFFF) + 1) * count >> 16)


def _ends(span: Scalar, packed: Scalar) -> tuple[Scalar, Scalar]:
    """The first and last points of the interval that belong to a bin."""
    last_count = packed >> 16
    return _scale(span, packed & 0xFFFF), lax.select(last_count == 0xFFFF, span, _scale(span, last_count + 1) - 1)


def _widen(narrow: Bool[Array, ""], value: Scalar, word: Scalar | int) -> Scalar:
    return lax.select(narrow, value << 16 | word, value)


@jax.jit
def encode_chunk(job: UInt32[Array, " job"]) -> UInt32[Array, " result"]:
    """[count, low, span, carry, bins...] to [count, low, span, carry, words...].

    Bit 16 of a word is a carry into the word before it, which the host resolves.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        index, written, low, span, carry, words = state
        first, last = _ends(span, _at(job, index + STATE))
        low, span = low + first, last - first
        carry = carry | (low < first).astype(u32)
        narrow = span <= 0xFFFF
        # Always written, and kept only if `written` moves on: cheaper than a branch.
        words = _put(words, written + STATE, low >> 16 | carry << 16)
        carry = lax.select(narrow, u32(0), carry)
        return (
            index + 1,
            written + narrow.astype(u32),
            _widen(narrow, low, 0),
            _widen(narrow, span, 0xFFFF),
            carry,
            words,
        )

    start = (u32(0), u32(0), job[1], job[2], job[3], jnp.zeros(STATE + CHUNK, u32))
    _, *scalars, words = lax.while_loop(lambda state: state[0] < job[0], step, start)
    return lax.dynamic_update_slice(words, jnp.stack(scalars), (0,))


@jax.jit
def decode_chunk(
    job: UInt32[Array, " job"], row_fields: UInt32[Array, " fields"], bins: UInt32[Array, " bins"]
) -> UInt32[Array, " result"]:
    """[count, 0, point, span, words..., rows...] to [count, words read, point, span, symbols...].

    `point` is the code's distance from the start of the interval. Stops early if the words might run out.
    """

    def consume(cursor: Scalars, packed: Scalar) -> Scalars:
        read, point, span = cursor
        first, last = _ends(span, packed)
        point, span = point - first, last - first
        narrow = span <= 0xFFFF
        return read + narrow.astype(u32), _widen(narrow, point, _at(job, read + STATE)), _widen(narrow, span, 0xFFFF)

    def find_bin(cursor: Scalars, first_bin: Scalar, likeliest: Scalar, escape: Scalar) -> Scalar:
        _, point, span = cursor

        def halve(bounds: Scalars) -> Scalars:
            left, right = bounds
            middle = (left + right + 1) >> 1
            reached = _scale(span, _at(bins, middle) & 0xFFFF) <= point
            return lax.select(reached, middle, left), lax.select(reached, right, middle - 1)

        first, last = _ends(span, _at(bins, likeliest))
        below, above = point < first, point > last
        left = lax.select(below, first_bin, likeliest + above.astype(u32))
        right = lax.select(above, escape, likeliest - below.astype(u32))
        return lax.while_loop(lambda bounds: bounds[0] < bounds[1], halve, (left, right))[0]

    def escape_bit(state: Scalars) -> Scalars:
        """One bit of an Elias gamma code and its sign, which gather in `code`. `left` counts the bits still owed."""
        left, code, *cursor = state
        _, point, span = cursor
        bit = point >= _scale(span, jnp.uint32(0x8000))
        leading_zero = (code == 0) & ~bit
        # No valid code has over 30 leading zeros, and zeros past the end of the data would never stop.
        left = lax.select(leading_zero, lax.select(left < 32, left + 1, u32(0)), left - 1)
        return left, code << 1 | bit.astype(u32), *consume(tuple(cursor), lax.select(bit, u32(ONE_BIT), u32(ZERO_BIT)))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        index, cursor, symbols = state[0], state[1:-1], state[-1]
        row = _at(job, index + (STATE + WINDOW)) * ROW_FIELDS
        first_bin, likeliest, escape, lowest = (_at(row_fields, row + field) for field in range(ROW_FIELDS))
        found = find_bin(cursor, first_bin, likeliest, escape)
        escaped = found == escape
        owed = lax.select(escaped, u32(2), u32(0))
        _, code, *rest = lax.while_loop(
            lambda state: state[0] > 0, escape_bit, (owed, u32(0), *consume(cursor, _at(bins, found)))
        )
        distance, offset = code >> 1, found - first_bin
        offset = lax.select(escaped, lax.select(code & 1 == 1, -distance, offset + distance - 1), offset)
        return index + 1, *rest, _put(symbols, index + STATE, lowest + offset)

    def unfinished(state: tuple[Array, ...]) -> Bool[Array, ""]:
        return (state[0] < job[0]) & (state[1] < WINDOW - WORDS_PER_SYMBOL)

    *scalars, symbols = lax.while_loop(
        unfinished, step, (u32(0), u32(0), job[2], job[3], jnp.zeros(STATE + CHUNK, u32))
    )
    return lax.dynamic_update_slice(symbols, jnp.stack(scalars), (0,))
