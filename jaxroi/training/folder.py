"""`recipe.json`, which ties a training folder to one run."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax

from jaxroi.errors import TrainingError
from jaxroi.files import write_atomically
from jaxroi.training.devices import on_any_host
from jaxroi.training.recipe import Recipe

_MAY_CHANGE_ON_RESUME = (
    *("steps", "warmup", "save_every", "log_every", "validate_every"),
    *("accumulate", "shard_parameters", "data_threads"),
)


def _settings(recipe: dict[str, Any]) -> dict[str, Any]:
    flat = {key: value for key, value in recipe.items() if key != "stages"}
    flat |= {f"{stage['name']}.{key}": value for stage in recipe["stages"] for key, value in stage.items()}
    return {key: value for key, value in flat.items() if key.rpartition(".")[2] not in _MAY_CHANGE_ON_RESUME}


def claim(out: Path, recipe: Recipe) -> None:
    """Record the recipe, unless the folder holds another run or other files."""
    record, text = out / "recipe.json", json.dumps(dataclasses.asdict(recipe), indent=1, default=str)
    if any(out.glob("checkpoints/*")) and record.is_file():
        try:
            old = _settings(json.loads(record.read_bytes()))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise TrainingError(f"{record} is damaged: {error}") from error
        new = _settings(json.loads(text))
        for key in old:
            if old[key] != new.get(key):
                raise TrainingError(
                    f"{out} was trained with {key} = {old[key]}, not {new.get(key)}; use another folder"
                )
    elif not record.is_file() and out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise TrainingError(f"{out} exists and is not a training folder")
    on_any_host(False)  # Every host looks before the first one writes.
    if jax.process_index() == 0:
        write_atomically(record, text.encode())
