import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxroi
from jaxroi.pipeline.sizing import fit_size


@given(st.integers(20, 5000), st.floats(0, 5), st.integers(0, 200), st.integers(1, 200_000))
def test_never_overshoots_whatever_the_curve(smallest, growth, jitter, most_bytes):
    def write(quality):
        return bytes(int(smallest * np.exp(growth * quality) + jitter * np.sin(997 * quality) ** 2))

    try:
        assert 0 < len(fit_size(write, most_bytes, 100_000)) <= most_bytes
    except jaxroi.SizeError as error:
        assert error.smallest_bytes == smallest > most_bytes


@pytest.mark.parametrize("busyness", [0.3, 1, 2.5])
@pytest.mark.parametrize("bpp", [0.35, 0.6])
def test_a_usual_curve_takes_three_encodes(busyness, bpp):
    tried = []

    def write(quality):
        tried.append(quality)
        return bytes(int(busyness * (0.5 + 0.73 * quality) ** 5 * 50_000))

    assert len(fit_size(write, int(bpp * 50_000), 400_000)) >= 0.97 * bpp * 50_000
    assert len(tried) <= 3
