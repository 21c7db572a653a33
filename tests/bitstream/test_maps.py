import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from jaxroi.bitstream import maps
from jaxroi.errors import FormatError

shapes = st.tuples(st.integers(1, 12), st.integers(1, 12))


@st.composite
def grids(draw, values):
    """From flat, through patches, to noise."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    palette, (height, width) = draw(st.lists(values, min_size=1, max_size=20)), draw(shapes)
    patch = draw(st.integers(1, 6))
    grid = rng.choice(palette, (height, width)).repeat(patch, 0).repeat(patch, 1)[:height, :width]
    return np.where(rng.random(grid.shape) < 0.05, rng.choice(palette, grid.shape), grid)


def soft_object(height, width, top):
    y, x = np.mgrid[:height, :width]
    outside = (np.hypot((y - 0.55 * height) / 0.3 / height, (x - 0.4 * width) / 0.2 / width) - 1) * 0.3 * height
    return np.rint(top * np.clip(outside / 3 + 0.5, 0, 1)).astype(np.uint8)


@settings(max_examples=200)
@given(grids(st.integers(0, 4) | st.integers(0, 2**31 - 1) | st.just(2**31 - 1)))
def test_labels_round_trip(labels):
    decoded = maps.decode_labels(maps.encode_labels(labels), labels.shape, np.unique(labels).size)
    np.testing.assert_array_equal(decoded, labels)


@settings(max_examples=200)
@given(grids(st.integers(0, 31)))
def test_levels_round_trip(levels):
    np.testing.assert_array_equal(maps.decode_levels(maps.encode_levels(levels), levels.shape), levels)


@given(grids(st.booleans()))
def test_masks_round_trip(mask):
    np.testing.assert_array_equal(maps.decode_mask(maps.encode_mask(mask), mask.shape), mask)


@settings(max_examples=500)
@given(st.binary(max_size=12), shapes, st.integers(1, 5))
def test_garbage_is_an_error_or_a_valid_map(data, shape, count):
    with contextlib.suppress(FormatError):
        labels = maps.decode_labels(data, shape, count)
        assert labels.shape == shape and labels.min() >= 0 and np.unique(labels).size == count
    with contextlib.suppress(FormatError):
        levels = maps.decode_levels(data, shape)
        assert levels.shape == shape and levels.max() <= 31
    with contextlib.suppress(FormatError):
        assert maps.decode_mask(data, shape).shape == shape


def test_a_code_must_end_where_its_bytes_do():
    data = maps.encode_levels(soft_object(30, 40, 13))
    for wrong in (data[:-2], data + b"\0"):
        with pytest.raises(FormatError, match="level map"):
            maps.decode_levels(wrong, (30, 40))


def test_kodak_group_maps_are_small(shared):
    sizes = []
    for path in sorted((shared / "data/kodak-groups").glob("*.png")):
        grey = np.asarray(Image.open(path).convert("L"))[::2, ::2]
        sizes.append(len(maps.encode_labels(np.searchsorted(np.unique(grey), grey))))
    assert len(sizes) == 24 and np.mean(sizes) <= 42 and max(sizes) <= 52


def test_level_maps_are_small():
    assert len(maps.encode_levels(soft_object(30, 40, 13))) <= 60
    assert len(maps.encode_levels(soft_object(30, 40, 31))) <= 85
    assert len(maps.encode_levels(np.full((250, 400), 7))) <= 4
    large = soft_object(250, 400, 31)
    np.testing.assert_array_equal(maps.decode_levels(maps.encode_levels(large), large.shape), large)
