"""Grain pipelines. A batch depends only on the seed and the step, so the step number is the whole data state."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import grain.python as grain
import jax
import numpy as np
from PIL import Image

from jaxroi.entropy import LATENT_STRIDE
from jaxroi.errors import TrainingError
from jaxroi.models.importance import AnyArray
from jaxroi.training.random_maps import random_category, random_groups, random_mixed, random_objects
from jaxroi.training.recipe import Stage
from jaxroi.training.sources import Example, Source

_MOST_REPLACEMENTS = 100
_BATCHES_AHEAD = 16


class Batch(NamedTuple):
    """`image` is uint8 `batch H W 3`, `quality` `batch`, `groups` `batch h w`, and the other two `batch H W`."""

    image: AnyArray
    quality: AnyArray
    importance: AnyArray
    groups: AnyArray
    segments: AnyArray | None = None


def split(count: int, validation_images: int) -> tuple[list[int], list[int]]:
    """Indexes for training and, evenly spaced, for validation."""
    held = min(validation_images, count // 10)
    validation = [(2 * index + 1) * count // (2 * held) for index in range(held)]
    return sorted(set(range(count)) - set(validation)), validation


def _at_least(plane: np.ndarray, side: int) -> np.ndarray:
    """Mirror a small image up to the crop's size; enlarging it would blur it."""
    missing = [(0, max(side - length, 0) if axis < 2 else 0) for axis, length in enumerate(plane.shape)]
    return np.pad(plane, missing, mode="symmetric") if min(plane.shape[:2]) < side else plane


def centre_crops(source: Source, indexes: Sequence[int], side: int) -> list[np.ndarray]:
    crops = []
    for example in filter(None, (source[index] for index in indexes)):
        image = _at_least(example.image, side)
        top, left = ((length - side) // 2 for length in image.shape[:2])
        crops.append(image[top : top + side, left : left + side])
    return crops


def _random_crops(planes: list[np.ndarray], stage: Stage, random: np.random.Generator) -> list[np.ndarray]:
    """The same view of an image and of its label maps."""
    if not stage.resize:
        planes = [_at_least(plane, stage.crop) for plane in planes]
        size = planes[0].shape[:2]
        scale = random.uniform(stage.smallest_scale, 1) if random.random() < 0.5 else 1
        side = min(round(stage.crop / scale), *size)
        top, left = (random.integers(length - side + 1) for length in size)
        planes = [plane[top : top + side, left : left + side] for plane in planes]
    down, across = (random.choice((1, -1)), random.choice((1, -1))) if stage.flips else (1, 1)
    return [_resized(plane, stage.crop)[::down, ::across] for plane in planes]


def _resized(plane: np.ndarray, side: int) -> np.ndarray:
    if plane.shape[:2] == (side, side):
        return plane
    method = Image.Resampling.LANCZOS if plane.ndim == 3 else Image.Resampling.NEAREST
    return np.asarray(Image.fromarray(plane).resize((side, side), method))


def _sample(example: Example, stage: Stage, row: int, random: np.random.Generator) -> Batch:
    # One quality from each of `batch_size` equal ranges makes the gradient less noisy.
    quality = (row + random.random()) / stage.batch_size
    importance = np.ones((stage.crop, stage.crop), np.float32)
    groups = np.zeros((stage.crop // LATENT_STRIDE,) * 2, np.int32)
    roi = stage.roi if random.random() < stage.roi_share else None
    if roi == "objects":
        # At the same file size, an ROI goes with a higher quality.
        importance, quality = random_objects(random, stage.crop), quality**0.6
    quality = stage.qualities[0] + quality * (stage.qualities[1] - stage.qualities[0])
    if random.random() < stage.groups_share:
        groups = random_groups(random, stage.crop)
    segments = None
    if not stage.needs_labels:
        (image,) = _random_crops([example.image], stage, random)
    elif example.regions is None:
        raise TrainingError(f"stage {stage.name} needs labels, and some of its records have none")
    else:
        image, labels = _random_crops([example.image, example.regions.labels], stage, random)
        if roi == "mixed":
            importance = random_mixed(random, labels)
        if roi == "category":
            importance = random_category(random, example.regions.categories[labels], stage.backgrounds)
        if stage.segments:
            segments = np.searchsorted(np.unique(labels), labels).astype(np.int32)
    return Batch(image, np.array(quality, np.float32), importance, groups, segments)


def batches(
    source: Source,
    indexes: Sequence[int],
    stage: Stage,
    seed: int,
    first_step: int,
    host: tuple[int, int] = (0, 1),
    threads: int = 2,
) -> Iterator[Batch]:
    """A stage's batches, from its step `first_step` on. With `host=(i, n)`, only the i-th of n equal parts of each."""
    order = grain.MapDataset.source(indexes).shuffle(seed).repeat()
    share = stage.batch_size // host[1]

    def readable(place: int) -> Example:
        index, replacements = order[place], np.random.default_rng([seed, place, 1])
        for _ in range(_MOST_REPLACEMENTS):
            if example := source[index]:
                return example
            index = indexes[int(replacements.integers(len(indexes)))]
        raise TrainingError(f"{_MOST_REPLACEMENTS} images in a row were unreadable: {[*source.problems.values()][-1]}")

    def batch(step: int) -> Batch:
        samples = []
        for row in range(host[0] * share, (host[0] + 1) * share):
            place = step * stage.batch_size + row
            samples.append(_sample(readable(place), stage, row, np.random.default_rng([seed, place])))
        return jax.tree.map(lambda *rows: np.stack(rows), *samples)

    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=max(_BATCHES_AHEAD, threads))
    return iter(grain.MapDataset.range(first_step, stage.steps).map(batch).to_iter_dataset(options))
