"""Deals each step's symbols out to the substreams, and gathers them back."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Int

from jaxroi.bitstream import Batch, SubstreamReader
from jaxroi.entropy import SHARED, SKIP, Controls, Latents
from jaxroi.errors import ModelError
from jaxroi.models.base import CodecModule
from jaxroi.pipeline import programs
from jaxroi.pipeline.codebook import Codebook
from jaxroi.pipeline.memory import release_freed_memory

Batches = list[tuple[Batch, np.ndarray]]


def _by_stream(lookup: programs.Lookup, codebook: Codebook) -> Iterator[tuple[int, Int[np.ndarray, " n"], Batch]]:
    """Each stream's label, its positions in raster order, and their tables."""
    streams = np.asarray(lookup.streams).reshape(-1)
    order = np.argsort(streams, kind="stable")
    labels, starts = np.unique(streams[order], return_index=True)
    if lookup.tables not in codebook.sections:
        raise ModelError(f"the model has no coding tables for {lookup.tables}")
    first_row, rows, spacing = codebook.sections[lookup.tables]
    for label, where in zip(labels.tolist(), np.split(order, starts[1:]), strict=True):
        if label == SKIP:
            continue
        if lookup.position is None:
            yield label, where, Batch(np.tile(first_row + np.arange(rows, dtype=np.int32), (len(where), 1)))
        else:
            yield (
                label,
                where,
                Batch(first_row, np.asarray(lookup.position).reshape(len(streams), -1)[where], rows, spacing),
            )


def deal(steps: list[tuple[programs.Lookup, jax.Array]], codebook: Codebook, shared: int) -> dict[int, Batches]:
    """The batches of each stream, in decoding order. Empties `steps`, so that a large image is not held twice.

    What all groups need goes to the stream `shared`.
    """
    streams: dict[int, Batches] = defaultdict(list)
    while steps:
        lookups, symbols = jax.device_get(steps.pop(0))
        for turn, own in enumerate(symbols):
            position = None if lookups.position is None else lookups.position[turn]
            lookup = lookups.replace(streams=lookups.streams[turn], position=position)
            for label, where, batch in _by_stream(lookup, codebook):
                streams[shared if label == SHARED else label].append((batch, own.reshape(-1, own.shape[-1])[where]))
    return streams


def read_latents(
    module: CodecModule,
    params: programs.Params,
    controls: Controls,
    codebook: Codebook,
    readers: Mapping[int, SubstreamReader],
) -> Latents:
    """Decode step by step. A stream without a reader gets zeros."""
    pending = programs.advance(module, params, controls, None, None)
    while isinstance(pending, programs.Pending):
        release_freed_memory(controls.groups.size)
        symbols = np.zeros(pending.lookup.shape, np.int32)
        for label, where, batch in _by_stream(pending.lookup, codebook):
            if label in readers:
                symbols.reshape(-1, symbols.shape[-1])[where] = readers[label].read(batch)
        same_step = int(pending.turn) + 1 < pending.turns
        pending = programs.advance(module, params, controls, pending, symbols, same_step=same_step)
    for reader in readers.values():
        reader.finish()
    return pending
