"""Runs a recipe's stages in order, and resumes from the training folder's newest checkpoint."""

import dataclasses
import threading
import warnings
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxroi.codec import Codec
from jaxroi.errors import JaxroiWarning, TrainingError
from jaxroi.files import PathLike
from jaxroi.models import CodecModule
from jaxroi.training import chaining
from jaxroi.training.checkpoints import Checkpoints
from jaxroi.training.data import Batch, batches, centre_crops, split
from jaxroi.training.devices import Layout, devices_for, on_any_host
from jaxroi.training.folder import claim
from jaxroi.training.logs import Log
from jaxroi.training.losses import Metrics
from jaxroi.training.meter import Meter
from jaxroi.training.optimiser import learning_rate
from jaxroi.training.preemption import PreemptedError, noting_sigterm
from jaxroi.training.recipe import Recipe, Stage
from jaxroi.training.sources import Source, without_conversion_notices
from jaxroi.training.step import TrainState, train_step
from jaxroi.training.validation import validate

_STEPS_AHEAD = 10
"""The host waits for the devices, and for the other hosts, this often."""
_VALIDATION_SIDE = 256


def train(recipe: Recipe, data: PathLike, out: PathLike, *, progress: bool = True) -> Codec:
    """Train on what is below `data`, keeping checkpoints and logs in `out`. Call it again to resume.

    For several hosts, call `jax.distributed.initialize` and then this on each.
    """
    out, first_host = Path(out), jax.process_index() == 0
    progress = progress and first_host
    with without_conversion_notices(), ExitStack() as stack:
        sources = _open_sources(recipe, Path(data), progress)
        claim(out, recipe)
        checkpoints = stack.enter_context(closing(Checkpoints(out)))
        done = checkpoints.latest or 0
        starts = np.cumsum([0, *(stage.steps for stage in recipe.stages)]).tolist()
        left = {stage: at for stage, at in zip(recipe.stages, starts, strict=False) if at + stage.steps > max(at, done)}
        saved_stage = None
        if done:
            module, params, saved_stage = checkpoints.read_model(done, Layout().copied)
            config, params = dataclasses.asdict(module.config), Layout().fetch(params)
            if any(stage.model for stage in recipe.stages):  # The saved config has one stage's changes in it.
                config = chaining.starting_point(recipe)[0]
        else:
            config, params = chaining.starting_point(recipe)
        modules = chaining.stage_modules(recipe, list(left), config, params)
        layouts = {stage: Layout(devices_for(stage), recipe.shard_parameters) for stage in left}
        run = _Run(
            recipe,
            checkpoints,
            stack.enter_context(closing(Log(out, done))) if first_host else None,
            stack.enter_context(tqdm(total=recipe.steps, initial=done, disable=None if progress else True)),
            stack.enter_context(noting_sigterm()),
        )
        for stage, start in left.items():
            module, layout = modules[stage.name], layouts[stage]
            edit = chaining.start_edit(recipe, stage, module, sources[stage.name])
            state = _fresh_state(chaining.completed(module, params, recipe.seed, edit), stage, layout)
            if start < done and saved_stage == stage.name:
                state = checkpoints.read_progress(done, state)
            state = state.replace(step=layout.put(np.array(max(done - start, 0), np.int32)))
            params = layout.fetch(run.stage(stage, start, module, layout, sources[stage.name], state).result)
    return Codec(module, params)


def _open_sources(recipe: Recipe, data: Path, progress: bool) -> dict[str, Source]:
    opened: dict[tuple[Path, Path | None], Source] = {}
    sources = {}
    for stage in (stage for stage in recipe.stages if stage.steps):
        paths = data / stage.images, data / stage.labels if stage.labels and stage.needs_labels else None
        if stage.images and not paths[0].exists():
            raise TrainingError(f"stage {stage.name} reads {paths[0]}, which does not exist; see the key images")
        if paths not in opened:
            opened[paths] = Source(*paths, progress)
            _note_skipped(opened[paths])
        if stage.needs_labels and not opened[paths].labelled:
            raise TrainingError(f"stage {stage.name} needs labels: a COCO JSON file or a folder of label PNGs")
        sources[stage.name] = opened[paths]
    return sources


def _note_skipped(source: Source) -> None:
    if news := source.news():
        warnings.warn(news, JaxroiWarning, 2)


def _fresh_state(params: dict[str, Any], stage: Stage, layout: Layout) -> TrainState:
    start = partial(TrainState.start, stage=stage)
    return jax.jit(start, out_shardings=layout.of_state(jax.eval_shape(start, params)))(layout.put(params))


def _step(
    module: CodecModule, stage: Stage, state: TrainState, batch: Batch, key_data: jax.Array, rate: jax.Array
) -> tuple[TrainState, tuple[Metrics, jax.Array]]:
    """The seed and the rate are arguments, so that JAX's cache on disk serves runs of any length and seed."""
    state, metrics = train_step(module, stage, state, batch, jax.random.wrap_key_data(key_data), rate=rate)
    return state, (metrics, state.skipped.copy())  # The state's own count is donated to the next step.


@dataclass(frozen=True)
class _Run:
    recipe: Recipe
    checkpoints: Checkpoints
    log: Log | None
    bar: tqdm
    sigterm: threading.Event

    def stage(
        self, stage: Stage, start: int, module: CodecModule, layout: Layout, source: Source, state: TrainState
    ) -> TrainState:
        """From `state.step` to the end of a stage that follows `start` steps of earlier ones."""
        recipe, first, end = self.recipe, int(state.step), start + stage.steps
        seed = recipe.seed * len(recipe.stages) + recipe.stages.index(stage)
        key = layout.put(np.asarray(jax.random.key_data(jax.random.key(seed))))
        shardings = layout.of_state(state), layout.copied
        step = jax.jit(partial(_step, module, stage), donate_argnums=0, out_shardings=shardings)
        schedule = jax.jit(partial(learning_rate, stage), out_shardings=layout.copied)
        training, held_out = split(len(source), recipe.validation_images)
        if recipe.steps < min(recipe.log_every, recipe.validate_every):
            held_out = []  # A run this short is a trial, and validation is slow to compile.
        host, meter = (jax.process_index(), jax.process_count()), Meter(int(state.skipped))
        stream = meter.timing(batches(source, training, stage, seed, first, host, recipe.data_threads))
        self.bar.set_description(stage.name)
        for done, batch in enumerate(stream, start + first + 1):
            state, figures = step(state, layout.put_batch(batch), key, schedule(state.step))
            meter.add(done, *figures)
            logging, saving, validating = (
                done % every == 0 or done == end
                for every in (recipe.log_every, recipe.save_every, recipe.validate_every)
            )
            alone_and_stopping = host[1] == 1 and self.sigterm.is_set()
            if not (logging or saving or validating or alone_and_stopping or done % _STEPS_AHEAD == 0):
                continue
            meter.read()
            self.bar.update(done - self.bar.n)
            stopping = on_any_host(self.sigterm.is_set()) and done < recipe.steps
            if logging or stopping:
                self._report(done, stage, meter, source)
            if saving or stopping:
                self.checkpoints.save(done, module, stage.name, state)
            if stopping:
                raise PreemptedError(f"stopped by SIGTERM, and saved at step {done}; the same command resumes")
            if validating and held_out:
                self._validate(done, module, layout.fetch(state.result), source, held_out)
        return state

    def _report(self, done: int, stage: Stage, meter: Meter, source: Source) -> None:
        figures = meter.report()
        _note_skipped(source)
        self.bar.set_postfix({name: figures[name] for name in ("loss", "bpp", "psnr")})
        if self.log:
            self.log.training(done, stage.name, figures | {"unreadable_images": len(source.problems)})

    def _validate(
        self, done: int, module: CodecModule, params: dict[str, Any], source: Source, indexes: list[int]
    ) -> None:
        side = _VALIDATION_SIDE + -_VALIDATION_SIDE % module.traits.alignment
        if self.log and (crops := centre_crops(source, indexes, side)):
            self.log.validation(done, *validate(module, params, np.stack(crops)))
