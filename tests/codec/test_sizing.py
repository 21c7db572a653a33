import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxroi
from jaxroi.pipeline.sizing import Draft, fit_size


@given(st.integers(20, 5000), st.floats(0, 5), st.integers(0, 200), st.integers(1, 200_000), st.floats(0.3, 3))
def test_never_overshoots_whatever_the_curve_and_its_estimate(smallest, growth, jitter, most_bytes, error):
    def draft(quality):
        size = int(smallest * np.exp(growth * quality) + jitter * np.sin(997 * quality) ** 2)
        return Draft(error * size, lambda: bytes(size))

    try:
        assert 0 < len(fit_size(draft, most_bytes, 100_000)) <= most_bytes
    except jaxroi.SizeError as failure:
        assert failure.smallest_bytes == smallest > most_bytes


def search(busyness, bpp, error):
    drafts, files = [], []

    def draft(quality):
        size = int(busyness * (0.5 + 0.73 * quality) ** 5 * 50_000)
        drafts.append(size)
        return Draft(error * size, lambda: files.append(size) or bytes(size))

    assert 0.97 <= len(fit_size(draft, int(bpp * 50_000), 400_000)) / (bpp * 50_000) <= 1
    return len(drafts), len(files)


@pytest.mark.parametrize("busyness", [0.3, 1, 2.5])
@pytest.mark.parametrize("bpp", [0.35, 0.6])
def test_a_usual_curve_takes_three_drafts_and_one_file(busyness, bpp):
    drafts, files = search(busyness, bpp, error=0.997)
    assert drafts <= 3
    assert files == 1


@pytest.mark.parametrize("error", [0.5, 0.95, 1.05, 2])
def test_a_wrong_estimate_still_meets_the_target(error):
    assert search(1, 0.5, error)[1] > 1
