"""The range coder that needs only JAX. NumPy does what is parallel; `jax_kernels` does what is serial."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import jax
import numpy as np
from jaxtyping import Array, Int32, UInt32

from jaxroi.bitstream.coder import Coder, Decoder
from jaxroi.bitstream.jax_kernels import CHUNK, ONE_BIT, STATE, WINDOW, ZERO_BIT, decode_chunk, encode_chunk
from jaxroi.bitstream.tables import TOTAL, Tables

_FULL_SPAN = 0xFFFF_FFFF


class JaxCoder(Coder):
    name = "jax"

    def _encode(self, tables: Tables, rows: Int32[np.ndarray, " n"], symbols: Int32[np.ndarray, " n"]) -> bytes:
        job = np.empty(STATE + CHUNK, np.uint32)
        job[:STATE] = 0, 0, _FULL_SPAN, 0
        words = [job[:0]]
        with jax.default_device(_device()):
            for bins in _chunks_of_bins(tables, rows, symbols):
                job[0] = bins.size
                job[STATE : STATE + bins.size] = bins
                result = np.asarray(encode_chunk(job))
                job[:STATE] = result[:STATE]
                words.append(result[STATE : STATE + int(result[0])].copy())
        return _finish(np.concatenate(words), *job[1:STATE].tolist())

    def decoder(self, tables: Tables, data: bytes) -> Decoder:
        return _JaxDecoder(tables, data)


class _JaxDecoder(Decoder):
    def __init__(self, tables: Tables, data: bytes) -> None:
        super().__init__(tables)
        self._packed = _pack(tables)
        # The code goes on in zeros for ever.
        self._words = np.frombuffer(data[4:] + bytes(len(data) % 2), ">u2")
        self._point, self._span = int.from_bytes(data[:4].ljust(4, b"\0")), _FULL_SPAN

    def _read(self, rows: Int32[np.ndarray, " n"]) -> Int32[np.ndarray, " n"]:
        symbols = np.empty(rows.size, np.int32)
        job = np.empty(STATE + WINDOW + CHUNK, np.uint32)
        done = 0
        while done < rows.size:
            chunk, words = rows[done : done + CHUNK], self._words[:WINDOW]
            job[:STATE] = chunk.size, 0, self._point, self._span
            job[STATE : STATE + words.size] = words
            job[STATE + words.size : STATE + WINDOW] = 0
            job[STATE + WINDOW : STATE + WINDOW + chunk.size] = chunk
            result = np.asarray(decode_chunk(job, self._packed.device_rows, self._packed.device_bins))
            count, words_read, self._point, self._span = result[:STATE].tolist()
            symbols[done : done + count] = result[STATE : STATE + count].view(np.int32)
            self._words = self._words[words_read:]
            done += count
        return symbols


@cache
def _device() -> jax.Device:
    """Serial scalar loops belong on the CPU, unless JAX was told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@dataclass(frozen=True)
class _Packed:
    bins: UInt32[np.ndarray, " _"]
    device_bins: UInt32[Array, " _"]
    device_rows: UInt32[Array, " _"]


@lru_cache(maxsize=8)
def _pack(tables: Tables) -> _Packed:
    first = tables.cumulative.astype(np.uint32)
    bins = first | (first + tables.frequencies.astype(np.uint32) - 1) << 16
    likeliest = tables.starts + [row.argmax() for row in np.split(tables.frequencies, tables.starts[1:])]
    rows = np.stack([tables.starts, likeliest, tables.starts + tables.lengths, tables.lowest], axis=1)
    return _Packed(bins, _on_device(bins, 16 * TOTAL), _on_device(rows.astype(np.uint32).ravel(), TOTAL))


def _on_device(values: UInt32[np.ndarray, " _"], multiple: int) -> UInt32[Array, " _"]:
    """Padded generously, so that one compiled decoder serves every model."""
    return jax.device_put(np.pad(values, (0, -values.size % multiple)), _device())


def _chunks_of_bins(
    tables: Tables, rows: Int32[np.ndarray, " n"], symbols: Int32[np.ndarray, " n"]
) -> Iterator[UInt32[np.ndarray, " _"]]:
    """Packed bins in coding order, with the bits of each outlier after its escape bin."""
    packed = _pack(tables).bins
    for start in range(0, rows.size, CHUNK):
        chunk_rows = rows[start : start + CHUNK].astype(np.intp)
        offsets = symbols[start : start + CHUNK] - tables.lowest.take(chunk_rows)
        bins = packed.take(tables.bins(chunk_rows, offsets))
        outliers = np.flatnonzero(bins >= 0xFFFF_0000)  # Only an escape bin ends on the last count.
        if outliers.size:
            counts, bits = _escape_bits(offsets[outliers], tables.lengths[chunk_rows[outliers]])
            bins = np.insert(bins, np.repeat(outliers + 1, counts), bits)
        for cut in range(0, bins.size, CHUNK):
            yield bins[cut : cut + CHUNK]


def _escape_bits(
    offsets: Int32[np.ndarray, " n"], lengths: Int32[np.ndarray, " n"]
) -> tuple[Int32[np.ndarray, " n"], UInt32[np.ndarray, " bits"]]:
    """Each outlier's distance from its table as an Elias gamma code, then its sign: the bit counts, and the bins."""
    below = offsets < 0
    distances = np.where(below, -offsets, offsets - lengths + 1).astype(np.int64)
    counts = 2 * np.frexp(distances)[1]
    places = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(counts.sum())
    bits = np.repeat(2 * distances + below, counts) >> places & 1
    return counts, np.array([ZERO_BIT, ONE_BIT], np.uint32)[bits]


def _finish(words: UInt32[np.ndarray, " n"], low: int, span: int, carry: int) -> bytes:
    """Resolve the carries, and name a point of the last interval in the bytes that tensorflow-compression would."""
    digits, carries = (int.from_bytes(half.astype(">u2").tobytes()) for half in (words & 0xFFFF, words >> 16))
    number = digits + (carries << 16) + carry
    if low + span > _FULL_SPAN:
        return (number + 1).to_bytes(2 * words.size).rstrip(b"\0")
    point = low + -low % (1 << 24)
    if point > low + span:
        point = low + -low % (1 << 16)
    return number.to_bytes(2 * words.size) + point.to_bytes(4).rstrip(b"\0")
