"""Plays a decoder whose arithmetic is not the encoder's."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from jaxroi.pipeline import symbols


@contextmanager
def drifting(relative_error):
    """Every predicted scale is off by this much, up or down at random."""
    random, exact = np.random.default_rng(0), symbols._by_stream

    def by_stream(lookup, codebook):
        if lookup.position is not None:
            errors = random.choice([-relative_error, relative_error], lookup.position.shape)
            moved = np.asarray(lookup.position) + np.log1p(errors) / codebook.sections[lookup.tables].spacing
            lookup = lookup.replace(position=moved.astype(np.float32))
        return exact(lookup, codebook)

    with mock.patch.object(symbols, "_by_stream", by_stream):
        yield
