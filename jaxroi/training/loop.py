"""Runs a recipe's stages in order, and resumes from the training folder's newest checkpoint."""

import dataclasses
import json
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxroi.codec import Codec
from jaxroi.entropy import Controls
from jaxroi.errors import TrainingError
from jaxroi.files import PathLike, write_atomically
from jaxroi.loading import load
from jaxroi.models import CodecModule
from jaxroi.pipeline.folders import build_module, family_of
from jaxroi.pipeline.parameters import check_shapes, parameter_shapes
from jaxroi.training import data as pipeline
from jaxroi.training.checkpoints import Checkpoints
from jaxroi.training.recipe import Recipe
from jaxroi.training.step import TrainState, train_step

_MOST_SKIPPED_IN_A_ROW = 20
_VALIDATION_SIDE = 256
_MAY_CHANGE_ON_RESUME = ("steps", "warmup", "save_every", "log_every", "validate_every")


def train(recipe: Recipe, data: PathLike, out: PathLike, *, progress: bool = True) -> Codec:
    """Train on the images below `data`, keeping checkpoints and `log.jsonl` in `out`. Call it again to resume."""
    out, images = Path(out), pipeline.ImageFolder(Path(data), progress)
    training, validation = pipeline.split(len(images), recipe.validation_images)
    device = jax.sharding.SingleDeviceSharding(jax.local_devices()[0])
    _claim(out, recipe)
    with closing(Checkpoints(out)) as checkpoints:
        done = resumed = checkpoints.latest or 0
        module, params, saved_stage = checkpoints.read_model(done, device) if done else (*_first_model(recipe), None)
        for stage in recipe.stages:
            if stage.crop % module.traits.alignment:
                raise TrainingError(f"crop must be a multiple of {module.traits.alignment}, not {stage.crop}")
        bar = tqdm(total=recipe.steps, initial=done, unit="step", disable=None if progress else True)
        end = 0
        for index, stage in enumerate(recipe.stages):
            start, end = end, end + stage.steps
            if done >= end:
                continue
            state = jax.jit(TrainState.start, static_argnums=1)(params, stage)
            if done == resumed and saved_stage == stage.name:
                state = checkpoints.read_progress(done, state, device)
            state = jax.device_put(state.replace(step=np.int32(done - start)), device)
            step = jax.jit(partial(train_step, module, stage), donate_argnums=0)
            seed = recipe.seed * len(recipe.stages) + index
            key, recent, since = jax.random.key(seed), [], time.monotonic()
            skipped, in_a_row = int(state.skipped), 0
            bar.set_description(stage.name)
            for batch in pipeline.batches(images, training, stage, seed, done - start):
                state, metrics = step(state, batch, key)
                done, before, skipped = done + 1, skipped, int(state.skipped)
                in_a_row = in_a_row + 1 if skipped > before else 0
                if in_a_row == _MOST_SKIPPED_IN_A_ROW:
                    raise TrainingError(
                        f"{in_a_row} steps in a row were not finite, up to step {done}: lower learning_rate"
                    )
                recent.append(dataclasses.asdict(jax.device_get(metrics)))
                bar.update()
                if done % recipe.log_every == 0 or done == end:
                    means = {name: float(np.mean([one[name] for one in recent])) for name in recent[0]}
                    speed = len(recent) / (time.monotonic() - since)
                    _log(out, step=done, stage=stage.name, **means, skipped=skipped, steps_per_second=speed)
                    bar.set_postfix(means)
                    recent, since = [], time.monotonic()
                if done % recipe.save_every == 0 or done == end:
                    checkpoints.save(done, module, stage.name, state)
                if validation and (done % recipe.validate_every == 0 or done == end):
                    crops = pipeline.centre_crops(images, validation, _VALIDATION_SIDE)
                    _log(out, step=done, validation=_validate(module, state.params, crops))
            params = state.params
        bar.close()
    return Codec(module, params)


def _first_model(recipe: Recipe) -> tuple[CodecModule, dict[str, Any]]:
    if recipe.init:
        codec = load(recipe.init)
        if family_of(codec.module) != recipe.family:
            raise TrainingError(f"init is a {family_of(codec.module)} model, but the recipe is for {recipe.family}")
        module = build_module(recipe.family, dataclasses.asdict(codec.module.config) | recipe.model)
        check_shapes(codec.params, parameter_shapes(module))
        return module, codec.params
    module = build_module(recipe.family, recipe.model)
    side = module.traits.alignment
    # This generator compiles many times faster than the default, once for each parameter.
    key = jax.random.key(recipe.seed, impl="unsafe_rbg")
    return module, jax.jit(module.init)(key, np.zeros((1, side, side, 3), np.float32))["params"]


def _settings(recipe: dict[str, Any]) -> dict[str, Any]:
    flat = {key: value for key, value in recipe.items() if key != "stages"}
    flat |= {f"{stage['name']}.{key}": value for stage in recipe["stages"] for key, value in stage.items()}
    return {key: value for key, value in flat.items() if key.rpartition(".")[2] not in _MAY_CHANGE_ON_RESUME}


def _claim(out: Path, recipe: Recipe) -> None:
    """Record the recipe, unless the folder holds another run or other files."""
    record, text = out / "recipe.json", json.dumps(dataclasses.asdict(recipe), indent=1)
    if any(out.glob("checkpoints/*")) and record.is_file():
        old, new = _settings(json.loads(record.read_bytes())), _settings(json.loads(text))
        for key in old:
            if old[key] != new.get(key):
                raise TrainingError(
                    f"{out} was trained with {key} = {old[key]}, not {new.get(key)}; use another folder"
                )
    elif not record.is_file() and out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise TrainingError(f"{out} exists and is not a training folder")
    write_atomically(record, text.encode())


def _log(out: Path, **entry: Any) -> None:
    with (out / "log.jsonl").open("a") as file:
        file.write(json.dumps(entry) + "\n")


@partial(jax.jit, static_argnums=0)
def _measure(
    module: CodecModule, params: dict[str, Any], crops: jax.Array, quality: Any
) -> tuple[jax.Array, jax.Array]:
    out = module.apply({"params": params}, crops / 255.0, Controls.plain(*crops.shape[:3], quality=quality))
    error = jnp.square(jnp.round(255 * jnp.clip(out.x_hat, 0, 1)) - crops).mean(axis=(1, 2, 3))
    return out.bits.mean() / _VALIDATION_SIDE**2, jnp.mean(10 * jnp.log10(255**2 / (error + 1e-4)))


def _validate(module: CodecModule, params: dict[str, Any], crops: np.ndarray) -> list[dict[str, float]]:
    points = []
    for quality in (0.0, 0.25, 0.5, 0.75, 1.0) if module.traits.variable_rate else (0.5,):
        bpp, psnr = _measure(module, params, crops, quality)
        points.append({"quality": quality, "estimated_bpp": float(bpp), "psnr": float(psnr)})
    return points
