import numpy as np
import pytest
from drift import drifting
from measures import as_batch, largest_difference

import jaxroi
from jaxroi.entropy import Controls
from jaxroi.pipeline import programs


@pytest.fixture(scope="module")
def crops(photo):
    return [photo[top : top + 256, left : left + 256] for top in range(0, 257, 64) for left in range(0, 257, 128)]


def test_the_margin_absorbs_errors_that_would_break_a_file(lite, crops):
    broken = extra = total = 0
    for crop, quality in zip(crops, np.linspace(0.2, 1, len(crops)), strict=True):
        protected, bare = lite.compress(crop, quality=quality), lite.compress(crop, quality=quality, margin=0)
        extra, total = extra + len(protected) - len(bare), total + len(protected)
        expected = lite.decompress(protected)
        with drifting(1e-5):
            assert largest_difference(lite.decompress(protected), expected) == 0
            try:
                assert largest_difference(lite.decompress(bare), expected) == 0
            except jaxroi.PortabilityError:
                broken += 1
    assert broken > len(crops) / 2
    assert extra <= 0.005 * total


def test_beyond_the_margin_is_an_error_and_a_larger_margin_cures_it(lite, crops):
    usual, wide = lite.compress(crops[0]), lite.compress(crops[0], margin=2e-3)
    expected = lite.decompress(usual)
    with drifting(1e-3):
        with pytest.raises(jaxroi.PortabilityError, match="margin"):
            lite.decompress(usual)
        np.testing.assert_array_equal(lite.decompress(wide), expected)


def test_both_coders_write_and_read_the_same_file(lite, face):
    pytest.importorskip("tensorflow_compression_ops")
    ops, own = lite.replace(coder="tfc"), lite.replace(coder="jax")
    for quality in (0.0, 0.6, 1.0):
        data = ops.compress(face, quality=quality)
        assert data == own.compress(face, quality=quality)
        np.testing.assert_array_equal(ops.decompress(data), own.decompress(data))


def test_values_on_a_rounding_tie_decode_as_they_were_encoded(lite, photo):
    module, controls = lite.module, Controls.plain(1, 128, 128, quality=0.9).replace(importance=None)
    latents = programs.analyse(module, lite.params, as_batch(photo[100:228, 150:278]), controls)
    y = np.array(programs.encode(module, lite.params, latents, controls).decoded.y)
    last_colours = np.indices((8, 8)).sum(axis=0) % 2 == 1
    y[0, last_colours, :3] += np.asarray(module.config.step(controls))[0, last_colours] / 2
    encoded = programs.encode(module, lite.params, latents.replace(y=y), controls)
    decoder = programs.advance(module, lite.params, controls, None, None)
    for _, coded in encoded.steps:
        symbols = np.zeros(decoder.lookup.shape, np.int32)
        symbols[np.asarray(decoder.lookup.streams) == 0] = coded.reshape(-1, coded.shape[-1])
        decoder = programs.advance(module, lite.params, controls, decoder, symbols, same_step=False)
    np.testing.assert_allclose(decoder.y, encoded.decoded.y, atol=1e-4)
