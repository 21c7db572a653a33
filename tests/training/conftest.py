from contextlib import contextmanager

import jax
import pytest
from PIL import Image
from training.toy import Toy, ToyConfig

from jaxroi.cli import main
from jaxroi.models import FAMILIES

RECIPE = """
family = "toy"
batch_size = 8
accumulate = 2
crop = 32
learning_rate = 1e-3
quantile_rate = 1e-2
roi_share = 0.5
ema = 0.9
log_every = 4
save_every = 4
validate_every = 100
validation_images = 1

[[stages]]
name = "first"
steps = 8
drops = [0.5]

[[stages]]
name = "second"
steps = 12
model = { gain = true }
frozen = ["analysis/linear/*"]
"""


@contextmanager
def toy_and_quick_compiler():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FAMILIES, "toy", (ToyConfig, Toy))
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        jax.config.update("jax_disable_most_optimizations", True)
        try:
            yield patch
        finally:
            jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def toy_family():
    with toy_and_quick_compiler():
        yield


@pytest.fixture(scope="session")
def folder(tmp_path_factory, photo):
    folder = tmp_path_factory.mktemp("training")
    (folder / "photos").mkdir()
    for index in range(9):
        Image.fromarray(photo[40 * index :][:90, 100:220]).save(folder / f"photos/colour-{index}.png")
    Image.fromarray(photo[100:120, 200:225, 0]).save(folder / "photos/small-grey.JPG")
    (folder / "photos/broken.png").write_bytes(b"\x89PNG")
    (folder / "recipe.toml").write_text(RECIPE)
    return folder


@pytest.fixture(scope="session")
def command(folder):
    return lambda out, *flags: ["train", f"{folder}/recipe.toml", f"--data={folder}/photos", f"--out={out}", *flags]


@pytest.fixture(scope="session")
def finished(folder, command):
    """The folder of an uninterrupted run on one device, with all its checkpoints."""
    with toy_and_quick_compiler() as patch:
        patch.setattr("jaxroi.training.loop.devices_for", lambda stage: 1)
        patch.setattr("jaxroi.training.checkpoints._KEPT", None)
        assert main(command(folder / "finished")) == 0
    return folder / "finished"
