"""Finding a text model's files: in a folder, in the Hugging Face cache, or on the hub."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from jaxroi.errors import ModelError
from jaxroi.files import PathLike
from jaxroi.text.clipseg import CLIPSeg
from jaxroi.text.extra import flax_clip, require
from jaxroi.text.lseg import LSeg
from jaxroi.text.tokenising import Tokeniser

DEFAULT_MODEL = "CIDAS/clipseg-rd64-refined"
_CLIP = "openai/clip-vit-base-patch32"

# Each need is met by any one of its sets of files; the first is the one to ask for.
Needs = Sequence[Sequence[tuple[str, ...]]]
_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_VOCABULARY: Needs = [[("vocab.json", "merges.txt"), ("tokenizer.json",)]]
_CLIPSEG: Needs = [
    [("config.json",)],
    [("preprocessor_config.json",), ("processor_config.json",)],
    [(name,) for name in _WEIGHTS],
    *_VOCABULARY,
]
_SMALL_FILES = ["*.json", "merges.txt"]
_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_CHECKPOINT_SUFFIXES = (".ckpt", ".pt", ".pth", ".bin", ".npz", ".safetensors")


def open_model(model: PathLike) -> tuple[CLIPSeg | LSeg, Tokeniser]:
    flax_clip()
    path = Path(model).expanduser()
    if os.path.isfile(path) and path.name in _WEIGHTS and (path.parent / "config.json").is_file():
        path = path.parent
    if os.path.isfile(path):
        tokeniser = Tokeniser(_lseg_vocabulary(path))
        try:
            return LSeg.from_torch(path), tokeniser
        except ModelError as error:
            raise ModelError(f"{error} (a file given as --text-model must be an LSeg checkpoint)") from error
    if not os.path.isdir(path):
        path = _hub_clipseg(model)
    if missing := _missing(path, _CLIPSEG):
        raise ModelError(f"{path} lacks {missing}; --text-model needs a folder with all the files of {DEFAULT_MODEL}")
    weights = next(path / name for name in _WEIGHTS if (path / name).is_file())
    return CLIPSeg.from_folder(path, weights), Tokeniser(path)


def _hub_clipseg(model: PathLike) -> Path:
    if not isinstance(model, str) or not _HUB_ID.fullmatch(model) or model.endswith(_CHECKPOINT_SUFFIXES):
        raise ModelError(f"there is no {model}; --text-model takes a CLIPSeg folder, a hub id or an LSeg checkpoint")
    folder = _cached(model, _CLIPSEG)
    for weights in _WEIGHTS:
        folder = folder or _snapshot(model, _CLIPSEG, allow_patterns=[*_SMALL_FILES, weights])
    if folder is None:
        raise ModelError(
            f"{model} is not a folder, is not in the Hugging Face cache, and could not be downloaded; on a machine "
            f"that reaches the hub run `hf download {model} --local-dir clipseg`, then pass --text-model clipseg"
        )
    return folder


def _lseg_vocabulary(checkpoint: Path) -> Path:
    if not _missing(checkpoint.parent, _VOCABULARY):
        return checkpoint.parent
    folder = _cached(_CLIP, _VOCABULARY) or _cached(DEFAULT_MODEL, _VOCABULARY)
    folder = folder or _snapshot(_CLIP, _VOCABULARY, allow_patterns=_SMALL_FILES)
    if folder is None:
        raise ModelError(
            f"--text-model {checkpoint} is taken for an LSeg checkpoint, which needs CLIP's vocabulary, and that could "
            f"not be downloaded; run `hf download {_CLIP} vocab.json merges.txt --local-dir {checkpoint.parent}`"
        )
    return folder


def _cached(repository: str, needs: Needs) -> Path | None:
    return _snapshot(repository, needs, local_files_only=True)


def _snapshot(repository: str, needs: Needs, **options: object) -> Path | None:
    try:
        folder = Path(require("huggingface_hub").snapshot_download(repository, **options))
    except (OSError, ValueError, RuntimeError):  # the hub's errors for no network, no such model and a broken transfer
        return None
    # An interrupted download leaves a snapshot with some of its files.
    return None if _missing(folder, needs) else folder


def _missing(folder: Path, needs: Needs) -> str:
    unmet = (need[0] for need in needs if not any(all((folder / name).is_file() for name in files) for files in need))
    return ", ".join(name for files in unmet for name in files if not (folder / name).is_file())
