import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxroi.bitstream import decode_alpha, encode_alpha
from jaxroi.errors import FormatError


@given(st.integers(0, 2**32), st.sampled_from([0, 0.1, 1]), st.sampled_from([1, 2, 256]), st.booleans())
def test_round_trip_ignores_pixels_outside_the_mask(seed, cover, values, smooth):
    rng = np.random.default_rng(seed)
    plane = rng.integers(0, values, (30, 41), np.uint8)
    plane = plane.cumsum(1, dtype=np.uint8) if smooth else plane
    mask = rng.random(plane.shape) < cover
    data = encode_alpha(plane, mask)
    np.testing.assert_array_equal(decode_alpha(data, mask), plane[mask])
    assert encode_alpha(np.where(mask, plane, ~plane), mask) == data


def test_simple_planes_are_tiny():
    mask = np.ones((512, 768), bool)
    opaque = np.full(mask.shape, 255, np.uint8)
    assert encode_alpha(opaque, mask) == b""
    np.testing.assert_array_equal(decode_alpha(b"", mask), opaque.ravel())
    assert len(encode_alpha(opaque // 2, mask)) == 1
    assert len(encode_alpha(opaque.cumsum(1, dtype=np.uint8), mask)) < 300


def test_damage_is_an_error():
    mask = np.ones((9, 9), bool)
    data = encode_alpha(np.eye(9, dtype=np.uint8), mask)
    for wrong in (data[:-1], data[:5], data + b"\0", b"\2" + data[1:], b"\0garbage"):
        with pytest.raises(FormatError, match="alpha"):
            decode_alpha(wrong, mask)
    with pytest.raises(FormatError, match="alpha"):
        decode_alpha(data, np.ones((9, 10), bool))


def test_no_more_is_unpacked_than_the_mask_holds():
    bomb = encode_alpha(np.eye(2500, dtype=np.uint8), np.ones((2500, 2500), bool))
    tracemalloc.start()
    try:
        with pytest.raises(FormatError):
            decode_alpha(bomb, np.ones((4, 4), bool))
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
