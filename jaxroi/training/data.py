"""Grain pipelines. A batch depends only on the seed and the step, so the step number is the whole data state."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import grain.python as grain
import numpy as np
from jaxtyping import UInt8
from PIL import Image
from tqdm import tqdm

from jaxroi.entropy import LATENT_STRIDE
from jaxroi.errors import JaxroiError, JaxroiWarning, TrainingError
from jaxroi.images import find_images, read_image
from jaxroi.models.importance import AnyArray
from jaxroi.training.random_maps import random_groups, random_objects
from jaxroi.training.recipe import Stage

_CACHE_BYTES = 2 << 30


class Batch(NamedTuple):
    """`image` is uint8 `batch H W 3`, `quality` is `batch`, `importance` `batch H W`, and `groups` `batch h w`."""

    image: AnyArray
    quality: AnyArray
    importance: AnyArray
    groups: AnyArray


class ImageFolder:
    """The readable images below a folder. The first 2 GB of them stay decoded in memory."""

    def __init__(self, folder: Path, progress: bool = False) -> None:
        self._images: list[Path | np.ndarray] = []
        problems, room = [], _CACHE_BYTES
        for path in tqdm(find_images(folder), "reading", unit="image", leave=False, disable=None if progress else True):
            try:
                pixels = _read(path)
            except JaxroiError as error:
                problems.append(str(error))
                continue
            room -= pixels.nbytes
            self._images.append(pixels if room > 0 else path)
        if not self._images:
            raise TrainingError(f"{folder} holds no readable image" + "".join(f": {cause}" for cause in problems[:1]))
        if problems:
            warnings.warn(f"skipped {len(problems)} unreadable images; the first: {problems[0]}", JaxroiWarning, 2)

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: int) -> UInt8[np.ndarray, "H W 3"]:
        image = self._images[index]
        return _read(image) if isinstance(image, Path) else image


def _read(path: Path) -> UInt8[np.ndarray, "H W 3"]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxroiWarning)
        return read_image(path).rgb


def split(count: int, validation_images: int) -> tuple[list[int], list[int]]:
    """Indexes for training and, evenly spaced, for validation."""
    held = min(validation_images, count // 10)
    validation = [(2 * index + 1) * count // (2 * held) for index in range(held)]
    return sorted(set(range(count)) - set(validation)), validation


def _at_least(image: np.ndarray, side: int) -> np.ndarray:
    """Mirror a small image up to the crop's size; enlarging it would blur it."""
    missing = [(0, max(side - length, 0)) for length in image.shape[:2]]
    return np.pad(image, [*missing, (0, 0)], mode="symmetric") if min(image.shape[:2]) < side else image


def centre_crops(images: ImageFolder, indexes: Sequence[int], side: int) -> UInt8[np.ndarray, "batch side side 3"]:
    crops = []
    for index in indexes:
        image = _at_least(images[index], side)
        top, left = ((length - side) // 2 for length in image.shape[:2])
        crops.append(image[top : top + side, left : left + side])
    return np.stack(crops)


def _random_crop(image: np.ndarray, stage: Stage, random: np.random.Generator) -> UInt8[np.ndarray, "side side 3"]:
    image = _at_least(image, stage.crop)
    scale = random.uniform(stage.smallest_scale, 1) if random.random() < 0.5 else 1
    side = min(round(stage.crop / scale), *image.shape[:2])
    top, left = (random.integers(length - side + 1) for length in image.shape[:2])
    crop = image[top : top + side, left : left + side]
    if side != stage.crop:
        crop = np.asarray(Image.fromarray(crop).resize((stage.crop, stage.crop), Image.Resampling.LANCZOS))
    return crop[:: random.choice((1, -1)), :: random.choice((1, -1))]


def batches(images: ImageFolder, indexes: Sequence[int], stage: Stage, seed: int, first_step: int) -> Iterator[Batch]:
    """A stage's batches, from its step `first_step` on."""

    def sample(place: int, index: int) -> Batch:
        random = np.random.default_rng([seed, place])
        # One quality from each of `batch_size` equal ranges makes the gradient less noisy.
        quality = (place % stage.batch_size + random.random()) / stage.batch_size
        importance = np.ones((stage.crop, stage.crop), np.float32)
        groups = np.zeros((stage.crop // LATENT_STRIDE,) * 2, np.int32)
        if random.random() < stage.roi_share:
            # At the same file size, an ROI goes with a higher quality.
            importance, quality = random_objects(random, stage.crop), quality**0.6
        quality = stage.qualities[0] + quality * (stage.qualities[1] - stage.qualities[0])
        if random.random() < stage.groups_share:
            groups = random_groups(random, stage.crop)
        return Batch(_random_crop(images[index], stage, random), np.array(quality, np.float32), importance, groups)

    dataset = grain.MapDataset.source(indexes).shuffle(seed).repeat().map_with_index(sample).batch(stage.batch_size)
    remaining = dataset[first_step : stage.steps]
    return iter(remaining.to_iter_dataset(grain.ReadOptions(num_threads=2, prefetch_buffer_size=4)))
