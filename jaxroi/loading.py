"""The ways to get a `Codec`."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from jaxroi import weights
from jaxroi.codec import Codec
from jaxroi.errors import ModelError
from jaxroi.files import PathLike
from jaxroi.pipeline.folders import read_model


def load(model: PathLike = "default", *, coder: str = "auto") -> Codec:
    """A shipped model by name, a model folder, or the newest checkpoint of a training folder."""
    shipped = weights.shipped()
    name = weights.DEFAULT if model == "default" else model
    if isinstance(name, str) and name in shipped:
        return _load_shipped(shipped[name]).replace(coder=coder)
    folder = Path(model)
    if (folder / weights.CONFIG_FILE).is_file():
        return _load_folder(folder).replace(coder=coder)
    if folder.is_dir():
        from jaxroi.training.checkpoints import read_trained  # Orbax is slow to import.

        return Codec(*read_trained(folder), coder=coder)
    hint = "; `jaxroi convert` turns a PyTorch checkpoint into one" if folder.is_file() else ""
    raise ModelError(f"{model} is neither a shipped model ({', '.join(['default', *shipped])}) nor a folder{hint}")


def from_torch(family: str, state: Mapping[str, Any] | PathLike, *, coder: str = "auto") -> Codec:
    """Import the authors' state dict or checkpoint file. Sizes and variants follow from its tensors."""
    from jaxroi.convert import import_model

    return Codec(*import_model(family, state), coder=coder)


def _load_folder(folder: Path) -> Codec:
    module, params, codebook = read_model(folder)
    return Codec(module, params)._keep_tables(codebook)


_load_shipped = cache(_load_folder)
