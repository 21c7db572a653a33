import json
import shutil

import jax
import numpy as np
import pytest
from PIL import Image

import jaxroi
from jaxroi.cli import main
from jaxroi.training import Stage, data

RECIPE = """
init = "lite-1"
batch_size = 2
crop = 32
steps = 6
learning_rate = 1e-3
optimiser = "soap"
dtype = "bfloat16"
roi_share = 0.5
groups_share = 0.5
frozen = ["analysis/*", "entropy/*", "synthesis/s*", "synthesis/correction/*"]
log_every = 2
save_every = 2
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory, photo):
    folder = tmp_path_factory.mktemp("training")
    (folder / "photos").mkdir()
    Image.fromarray(photo[:200, :300]).save(folder / "photos/colour.png")
    Image.fromarray(photo[100:120, 200:225, 0]).save(folder / "photos/small-grey.JPG")
    (folder / "photos/broken.png").write_bytes(b"\x89PNG")
    (folder / "recipe.toml").write_text(RECIPE)
    return folder


def train(folder, out, *flags):
    return main(["train", f"{folder}/recipe.toml", "--data", f"{folder}/photos", "--out", f"{folder}/{out}", *flags])


@pytest.fixture(scope="module")
def trained(folder):
    assert train(folder, "run") == 0
    return jaxroi.load(folder / "run")


def test_only_what_is_not_frozen_changes(trained, lite, folder, face):
    changed = jax.tree.map(lambda a, b: not np.array_equal(a, b), trained.params, lite.params)
    assert changed["synthesis"]["detail_4"]["kernel"]
    assert sum(jax.tree.leaves(changed)) == 2
    assert trained.module == lite.module
    assert trained.decompress(trained.compress(face)).shape == face.shape
    assert [json.loads(line)["step"] for line in (folder / "run/log.jsonl").read_text().splitlines()] == [2, 4, 6]


def test_a_resumed_run_ends_on_the_same_weights(trained, folder, capsys):
    shutil.copytree(folder / "run", folder / "resumed")
    for step in ("4", "6"):
        shutil.rmtree(folder / "resumed/checkpoints" / step)
    assert train(folder, "resumed") == 0
    assert "skipped 1 unreadable" in capsys.readouterr().err
    jax.tree.map(np.testing.assert_array_equal, jaxroi.load(folder / "resumed").params, trained.params)


def test_a_folder_is_never_taken_over(trained, folder, capsys):
    assert train(folder, "run", "--set", "crop=64") == 1
    assert "crop = 32, not 64" in capsys.readouterr().err
    assert train(folder, "photos") == 1
    assert "not a training folder" in capsys.readouterr().err


def test_batches_depend_on_the_step_alone(folder):
    with pytest.warns(jaxroi.JaxroiWarning, match="skipped 1"):
        images = data.ImageFolder(folder / "photos")
    stage = Stage(steps=5, batch_size=4, crop=64, roi_share=0.5, groups_share=0.5, smallest_scale=0.5)
    whole, tail = (list(data.batches(images, [0, 1], stage, 0, first)) for first in (0, 3))
    jax.tree.map(np.testing.assert_array_equal, whole[3:], tail)
    assert whole[0].image.shape == (4, 64, 64, 3)
    assert not np.array_equal(whole[0].image, whole[1].image)
    assert 0.2 < np.mean([batch.importance.min(axis=(1, 2)) < 1 for batch in whole]) < 0.8
