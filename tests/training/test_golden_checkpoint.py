"""The archive holds a training folder of format 1: a tiny lite model whose every array counts up in eighths."""

import shutil
from pathlib import Path

import jax
import numpy as np

import jaxroi
from jaxroi.training import Stage, TrainState
from jaxroi.training.checkpoints import Checkpoints

ARCHIVE = Path(__file__).parents[1] / "golden/training-1.tar.xz"


def counting(leaf):
    return (np.arange(leaf.size).reshape(leaf.shape) % 5 / 8 + 1).astype(leaf.dtype)


def test_a_checkpoint_of_format_1_opens_whole(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path, filter="data")
    codec = jaxroi.load(tmp_path)
    assert codec.module.config.slices == (4, 5, 6, 7, 8)
    fresh = jax.eval_shape(lambda: TrainState.start(codec.params, Stage(optimiser="soap")))
    checkpoints = Checkpoints(tmp_path, read_only=True)
    state = checkpoints.read_progress(
        1, fresh.replace(params=codec.params), codec.params["synthesis"]["detail_4"]["kernel"].sharding
    )
    checkpoints.close()
    jax.tree.map(np.testing.assert_array_equal, state, jax.tree.map(counting, fresh))
