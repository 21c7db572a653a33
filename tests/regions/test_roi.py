import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from jaxroi.errors import InputError, JaxroiWarning
from jaxroi.regions import Instance, box_mask, overlay, resolve_roi

SIZE = (20, 30)
IMAGE = np.full((*SIZE, 3), 100, np.uint8)
BOXES = [(2, 3, 10, 8), (15, 10, 30, 20)]
FIRST, SECOND = np.zeros((2, *SIZE), bool)
FIRST[3:8, 2:10] = SECOND[10:, 15:] = True


@pytest.mark.parametrize(
    ("box", "margin", "rows", "columns"),
    [
        ((2, 3, 10, 8), 0, (3, 8), (2, 10)),
        ((2, 3, 10, 8), 4, (0, 12), (0, 14)),
        ((-5, -5, 3, 99), 0, (0, 20), (0, 3)),
        ((2.5, 3.9, 9.1, 7.2), 0, (3, 8), (2, 10)),
        ((1.9999, 3, 10.0001, 8), 0, (3, 8), (2, 10)),
        ((0, 0, 1, 1), 0, (0, 1), (0, 1)),
        ((29.999, 5, 40, 5.001), 0, (5, 6), (29, 30)),
    ],
)
def test_box_mask(box, margin, rows, columns):
    expected = np.zeros(SIZE, np.float32)
    expected[slice(*rows), slice(*columns)] = 1
    np.testing.assert_array_equal(box_mask([box], SIZE, margin), expected, strict=True)


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        ((10, 3, 2, 8), "inverted"),
        ((2, 8, 10, 3), "inverted"),
        ((2, 3, 2, 8), "empty"),
        ((30, 0, 40, 5), "wholly outside"),
        ((-9, 0, 0, 5), "wholly outside"),
        ((0, 0, np.nan, 5), "NaN"),
        ((0.1, 0.2, 0.5, 0.9), "fractions"),
        ((1, 2, 3), "four numbers"),
        ([(1, 2, 3, 4), (1, 2)], "regular"),
    ],
)
def test_bad_boxes_are_refused_whatever_the_margin(box, cause):
    with pytest.raises(InputError, match=cause):
        box_mask(box, SIZE, margin=5)
    with pytest.raises(InputError, match=cause):
        resolve_roi(box, IMAGE, margin=5)


@pytest.mark.parametrize(
    "roi",
    [
        BOXES,
        np.float32(BOXES),
        [np.array(box) for box in BOXES],
        FIRST | SECOND,
        (FIRST | SECOND).tolist(),
        Image.fromarray(FIRST | SECOND),
        [FIRST, SECOND],
        np.stack([FIRST, SECOND]),
        np.stack([FIRST, SECOND])[:, None] * 1.0,
        [Instance(BOXES[0]), Instance((0, 0, 30, 20), SECOND)],
        [BOXES[0], SECOND],
        [[BOXES[0]], Image.fromarray(SECOND)],
    ],
)
def test_every_form_directly_and_from_a_callable(roi):
    for form in (roi, lambda image: roi):
        np.testing.assert_array_equal(resolve_roi(form, IMAGE), np.float32(FIRST | SECOND), strict=True)


def test_a_callable_sees_the_image_and_cannot_change_it():
    def detector(image):
        np.testing.assert_array_equal(image, IMAGE)
        image[:] = 0
        yield from BOXES

    assert resolve_roi(detector, IMAGE).sum() == 190
    assert IMAGE.min() == 100


def test_an_array_of_the_images_shape_is_a_mask_even_if_four_wide():
    np.testing.assert_array_equal(resolve_roi(np.eye(4, dtype=int), IMAGE[:4, :4]), np.eye(4))


@pytest.mark.parametrize("nothing", [[], np.zeros((0, 4)), np.zeros((0, *SIZE))])
def test_no_detections_give_a_notice(nothing):
    with pytest.warns(JaxroiWarning, match="no boxes"):
        assert not resolve_roi(lambda image: nothing, IMAGE).any()


@pytest.mark.parametrize(
    ("roi", "cause"),
    [(lambda image: None, "returned None"), ({"boxes": 1}, "dict"), (np.ones((3, 6)), "N×4"), (FIRST[1:], "30×19")],
)
def test_bad_rois(roi, cause):
    with pytest.raises(InputError, match=cause):
        resolve_roi(roi, IMAGE)


def test_a_negative_margin_is_refused():
    with pytest.raises(InputError, match="margin"):
        box_mask(BOXES, SIZE, -1)


@given(st.integers(0, 40), st.integers(0, 1000))
def test_the_margin_of_a_soft_mask_is_a_maximum_filter(margin, seed):
    random = np.random.default_rng(seed)
    mask = np.float32(random.random(SIZE) * (random.random(SIZE) < 0.01))
    expected = ndimage.maximum_filter(mask, 2 * margin + 1, mode="constant")
    np.testing.assert_array_equal(resolve_roi(mask, IMAGE, margin=margin), expected)


def test_overlay_keeps_the_roi_outlines_it_and_dims_the_rest():
    picture = overlay(IMAGE, np.float32(FIRST))
    assert (picture[FIRST] == 100).all()
    assert picture[2, 5].tolist() == [255, 214, 0]
    assert picture[15, 20].tolist() == [30, 30, 30]
