"""The small models show their papers' effects on a photo that they were not trained on."""

import numpy as np
import pytest
from measures import disc, per_pixel

import jaxroi
from jaxroi import weights
from jaxroi.evaluation import psnr

ROI = disc((128, 128), (48, 48), 36)


@pytest.fixture(scope="module")
def image(photo):
    return photo[:384:3, 64:448:3]


def coded(name, image, **controls):
    codec = jaxroi.load(name)
    data = codec.compress(image, **controls)
    return len(data), codec.decompress(data)


@pytest.mark.parametrize("family", ["lma", "prompt", "group", "segpic"])
def test_each_is_small_and_says_what_it_is(family):
    folder = weights.shipped()[f"{family}-small-1"]
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 3_000_000
    card = (folder / "README.md").read_text()
    assert "demonstration" in card
    assert jaxroi.load(folder).fingerprint.hex() in card


def test_prompts_rate_follows_quality(image):
    sizes, decoded = zip(*(coded("prompt-small-1", image, quality=q) for q in (0, 0.5, 1)), strict=True)
    assert 1.2 * sizes[0] < sizes[1] < sizes[2] / 1.1
    assert (np.diff([psnr(image, one) for one in decoded]) > 0).all()


def test_prompts_roi_gains_at_equal_size(image):
    size, plain = coded("prompt-small-1", image, quality=0.2)
    _, focused = coded("prompt-small-1", image, max_bytes=size, roi=ROI, background=0.05)
    assert psnr(image, focused, ROI) > psnr(image, plain, ROI) + 0.3


def test_lmas_background_follows_sigma(image):
    sizes, decoded = zip(*(coded("lma-small-1", image, roi=ROI, background=s) for s in (0.01, 0.1, 0.9)), strict=True)
    assert (np.diff(sizes) > 0).all()
    assert (np.diff([psnr(image, one, 1 - ROI) for one in decoded]) > 0.5).all()


def test_group_decodes_a_group_alone(image):
    codec, labels = jaxroi.load("group-small-1"), per_pixel(np.eye(4, dtype=int), (128, 128))
    data = codec.compress(image, groups=labels)
    part = jaxroi.extract(data, [1])
    assert len(part) < len(data) / 2
    np.testing.assert_array_equal(codec.decompress(part)[labels == 1], codec.decompress(data)[labels == 1])
