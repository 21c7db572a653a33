"""Each stage's model, and the parameters that it takes over from the one before."""

import dataclasses
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from jaxroi.errors import TrainingError
from jaxroi.layers.ms_ssim import SMALLEST_SIDE
from jaxroi.loading import load
from jaxroi.models import CodecModule
from jaxroi.pipeline.folders import build_module, family_of
from jaxroi.pipeline.parameters import parameter_shapes
from jaxroi.training.optimiser import split_frozen
from jaxroi.training.recipe import Recipe, Stage


def starting_point(recipe: Recipe) -> tuple[dict[str, Any], dict[str, Any]]:
    """The config of `init` or of the preset, and the parameters of `init`, if any."""
    if not recipe.init:
        config = build_module(recipe.family, {}).config
        if recipe.preset and not hasattr(config, "preset"):
            raise TrainingError(f"the family {recipe.family} has no presets")
        return dataclasses.asdict(config.preset(recipe.preset) if recipe.preset else config), {}
    codec = load(recipe.init)
    if family_of(codec.module) != recipe.family:
        raise TrainingError(f"init is a {family_of(codec.module)} model, but the recipe is for {recipe.family}")
    return dataclasses.asdict(codec.module.config), jax.tree.map(np.array, codec.params)


def stage_modules(
    recipe: Recipe, stages: list[Stage], config: dict[str, Any], params: dict[str, Any]
) -> dict[str, CodecModule]:
    """The module of each stage by name, with every check that can be made before the first step."""
    modules = {}
    for stage in stages:
        modules[stage.name] = module = build_module(recipe.family, config | recipe.model | stage.model)
        _check_settings(module, stage)
        shapes = parameter_shapes(module)
        wanted = traverse_util.flatten_dict(shapes, sep="/")
        for path, leaf in traverse_util.flatten_dict(params, sep="/").items():
            if path not in wanted or wanted[path].shape != leaf.shape:
                raise TrainingError(
                    f"the model of stage {stage.name} has no place for the parameter {path} of shape {leaf.shape}; "
                    f"change the model, or skip the stage with --set {stage.name}.steps=0"
                )
        split_frozen(shapes, stage)
        params = shapes
    return modules


def _check_settings(module: CodecModule, stage: Stage) -> None:
    traits, similarity = module.traits, stage.distortion == "ms-ssim"
    problems = {
        f"crop must be a multiple of {traits.alignment}, not {stage.crop}": stage.crop % traits.alignment,
        "the model has one rate, so lambdas must be equal": len(set(stage.lambdas)) > 1 and not traits.variable_rate,
        "the model takes no ROI, so roi_share must be 0": stage.roi_share and traits.roi == "factor",
        "the model takes no groups, so groups_share must be 0": stage.groups_share and not traits.groups,
        "the model takes no segments": stage.segments and not hasattr(module.config, "max_segments"),
        f"ms-ssim needs a crop of {SMALLEST_SIDE} or more": similarity and stage.crop < SMALLEST_SIDE,
        "ms-ssim cannot be weighted, so roi_share must be 0": similarity and stage.roi_share,
    }
    for problem, present in problems.items():
        if present:
            raise TrainingError(f"stage {stage.name}: {problem}")


def completed(module: CodecModule, params: dict[str, Any], seed: int) -> dict[str, Any]:
    """`params`, and fresh values for those that only `module` has."""
    flat = traverse_util.flatten_dict(params)
    if flat.keys() == traverse_util.flatten_dict(parameter_shapes(module)).keys():
        return params
    side = module.traits.alignment

    def missing(key: jax.Array) -> dict[tuple[str, ...], jax.Array]:
        fresh = module.init(key, np.zeros((1, side, side, 3), np.float32))["params"]
        return {path: leaf for path, leaf in traverse_util.flatten_dict(fresh).items() if path not in flat}

    # This generator compiles many times faster than the default, once for each parameter.
    fresh = jax.jit(missing)(jax.random.key(seed, impl="unsafe_rbg"))
    return traverse_util.unflatten_dict(flat | jax.device_get(fresh))
