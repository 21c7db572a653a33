"""From an authors' checkpoint to a module and its parameters."""

import re
import statistics
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxroi import models
from jaxroi.convert import names
from jaxroi.convert.checkpoints import read_state_dict
from jaxroi.convert.table import Table, shape_of
from jaxroi.errors import ModelError
from jaxroi.files import PathLike

StateDict = Mapping[str, np.ndarray]


def import_model(family: str, source: Mapping[str, Any] | PathLike) -> tuple[models.CodecModule, dict[str, Any]]:
    """The model in a checkpoint of "prompt", "lma", "group" or "segpic", and its parameters.

    Widths and the variant follow from the tensors. The config turns on the bugs that the authors trained with.

    Raises:
        ModelError: The file cannot be read, or tensors are missing, unexpected, misshapen or not finite.
    """
    if family not in _IMPORTERS:
        raise ModelError(f"there is no importer for {family!r}; choose from {', '.join(_IMPORTERS)}")
    infer, table = _IMPORTERS[family]
    state = _with_one_spelling(read_state_dict(source))
    module = infer(state)
    side = module.traits.alignment
    # Training mode has the same parameters, and no loop to trace.
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), jnp.zeros((1, side, side, 3)), train=True))
    return module, jax.tree.map(jnp.asarray, table.fill(shapes["params"], state))


def _with_one_spelling(state: StateDict) -> StateDict:
    """CompressAI's releases name the factorised prior's tensors in three ways."""
    singular = {"matrices": "matrix", "biases": "bias", "factors": "factor"}
    pattern = re.compile(r"^(entropy_bottleneck\w*)\._?(matrices|biases|factors)\.(\d)$")
    renamed: dict[str, np.ndarray] = {}
    for key, tensor in state.items():
        name = pattern.sub(lambda match: f"{match[1]}._{singular[match[2]]}{match[3]}", key)
        if name in renamed:
            raise ModelError(f"the checkpoint has {name} twice, in two spellings")
        renamed[name] = tensor
    return renamed


def _width(state: StateDict, *layers: str) -> int:
    """The output width of three layers that should agree. By majority, so that the odd one gets the blame later."""
    return statistics.mode(shape_of(state, f"{layer}.bias", 1)[0] for layer in layers)


def _has(state: StateDict, pattern: str) -> bool:
    return any(re.search(pattern, key) for key in state)


def _prompt(state: StateDict) -> models.CodecModule:
    width, prompts = _width(state, "g_a0", "g_a2", "g_a4"), _has(state, r"^g_[as]\d_prompt")
    block = "g_a7.residual_group.blocks.0"
    config = models.PromptConfig(
        widths=(width,) * 3,
        latent_channels=_width(state, "g_a6", f"{block}.norm1", f"{block}.norm2"),
        hyper_channels=width,
        prompts=prompts,
        misaligned_prompt_mask=prompts,
    )
    return models.Prompt(config)


def _lma(state: StateDict) -> models.CodecModule:
    width, latent = _width(state, "g_a0", "g_a2", "g_a4"), _width(state, "g_a6", "sub_net_channel", "simi_net.4")
    return models.LMA(models.LMAConfig(widths=(width,) * 3, latent_channels=latent, hyper_channels=width))


def _group(state: StateDict) -> models.CodecModule:
    *widths, latent = (
        _width(state, f"g_a_pe.{i}.proj", f"g_a_m.{i}.blocks.0.norm1", f"g_a_m.{i}.blocks.0.norm2") for i in range(4)
    )
    charm = _has(state, r"^char_m_")
    hidden = {"slice_hidden": _width(state, *(f"char_m_means.{i}.0" for i in range(3)))} if charm else {}
    config = models.GroupConfig.preset(
        "paper" if charm else "hyper",
        widths=tuple(widths),
        latent_channels=latent,
        hyper_channels=_width(state, "h_a_m.0", "h_a_m.2", "h_a_m.4"),
        label_collisions=True,
        stretched_labels=True,
        **hidden,
    )
    return models.Group(config)


def _segpic(state: StateDict) -> models.CodecModule:
    width = _width(state, "g_a1.0.conv_groups.0", "g_a1.1.conv_groups.0", "g_a2.0.conv_groups.0")
    latent = _width(state, "g_a2.1.conv_groups.0", "h_mean_s.8", "h_scale_s.8")
    return models.SegPIC(models.SegPICConfig(widths=(width,) * 3, latent_channels=latent, hyper_channels=width))


_IMPORTERS: dict[str, tuple[Callable[[StateDict], models.CodecModule], Table]] = {
    "group": (_group, names.GROUP),
    "lma": (_lma, names.LMA),
    "prompt": (_prompt, names.PROMPT),
    "segpic": (_segpic, names.SEGPIC),
}
