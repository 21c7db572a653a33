"""Typed recipes, read from TOML. A stage's setting at the top of the file is the default for every stage."""

import dataclasses
import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from jaxroi.errors import InputError
from jaxroi.files import PathLike, read_bytes


@dataclass(frozen=True)
class Stage:
    """A run of steps with one model, one loss and a fresh optimiser. docs/training.md explains each key."""

    name: str = "main"
    steps: int = 1000
    batch_size: int = 8
    crop: int = 256
    smallest_scale: float = 1.0
    learning_rate: float = 1e-4
    warmup: int = 0
    decay: float = 0.0
    optimiser: Literal["adam", "soap"] = "adam"
    weight_decay: float = 0.0
    clip: float = 1.0
    frozen: tuple[str, ...] = ()
    quantisation: Literal["noise", "round"] = "noise"
    lambdas: tuple[float, ...] = (0.013, 0.013)
    qualities: tuple[float, ...] = (0.0, 1.0)
    rate_balance: float = 0.0
    roi_share: float = 0.0
    groups_share: float = 0.0
    dtype: Literal["float32", "bfloat16"] = "float32"
    model: dict[str, Any] = field(default_factory=dict, hash=False)
    images: str = ""
    labels: str = ""
    flips: bool = True
    resize: bool = False
    roi: Literal["objects", "mixed", "category"] = "objects"
    backgrounds: tuple[float, ...] = (0.01, 0.01)
    segments: bool = False
    distortion: Literal["mse", "masked-mse", "ms-ssim"] = "mse"
    drops: tuple[float, ...] = ()
    drop_factor: float = 0.5
    quantile_rate: float = 0.0
    only: tuple[str, ...] = ()
    accumulate: int = 1
    ema: float = 0.0
    slow: tuple[str, ...] = ()
    slow_factor: float = 0.1

    def __post_init__(self) -> None:
        _check_fields(self, positive=("batch_size", "crop", "smallest_scale", "learning_rate", "clip", "accumulate"))
        for name in ("smallest_scale", "decay", "roi_share", "groups_share", "drop_factor", "slow_factor"):
            if getattr(self, name) > 1:
                raise InputError(f"{name} must be at most 1, not {getattr(self, name)}")
        if len(self.qualities) != 2 or max(self.qualities) > 1:
            raise InputError(f"qualities must be two numbers from 0 to 1, not {list(self.qualities)}")
        if len(self.lambdas) != 2 or min(self.lambdas) <= 0:
            raise InputError(f"lambdas must be two positive numbers, not {list(self.lambdas)}")
        if len(self.backgrounds) != 2 or min(self.backgrounds) <= 0 or max(self.backgrounds) > 1:
            raise InputError(f"backgrounds must be two numbers above 0 and up to 1, not {list(self.backgrounds)}")
        if max(self.drops, default=0) > 1:
            raise InputError(f"drops must be fractions of the stage, from 0 to 1, not {list(self.drops)}")
        if self.ema >= 1:
            raise InputError(f"ema must be below 1, not {self.ema}")

    @property
    def needs_labels(self) -> bool:
        return self.segments or (self.roi_share > 0 and self.roi != "objects")


@dataclass(frozen=True)
class Recipe:
    """A model, and the stages that train it in turn. docs/training.md explains each key."""

    family: str = "lite"
    model: dict[str, Any] = field(default_factory=dict)
    init: str = ""
    seed: int = 0
    stages: tuple[Stage, ...] = field(default_factory=lambda: (Stage(),))
    save_every: int = 1000
    log_every: int = 100
    validate_every: int = 1000
    validation_images: int = 8
    preset: str = ""
    shard_parameters: bool = False
    data_threads: int = 2
    start: Literal["random", "linear"] = "random"

    def __post_init__(self) -> None:
        _check_fields(self, positive=("save_every", "log_every", "validate_every", "data_threads"))
        if len({stage.name for stage in self.stages}) != len(self.stages):
            raise InputError("each stage needs a name of its own")
        if not self.steps:
            raise InputError("a recipe needs at least one step")

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    def with_steps(self, steps: int) -> "Recipe":
        """The same schedule, stretched or squeezed to `steps` in all. A stage may shrink to nothing."""
        if steps < 1:
            raise InputError(f"steps must be 1 or more, not {steps}")
        stages, done, planned = [], 0, 0
        for stage in self.stages:
            planned += stage.steps
            own = round(planned * steps / self.steps) - done
            stages.append(replace(stage, steps=own, warmup=min(stage.warmup, own // 4)))
            done += own
        return replace(self, stages=tuple(stages))


def built_in_recipes() -> dict[str, Path]:
    installed = Path(__file__).parent / "recipes"
    folder = installed if installed.is_dir() else Path(__file__).parents[2] / "train"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_recipe(name: PathLike, overrides: Sequence[str] = ()) -> Recipe:
    """A built-in recipe or a file. An override is [STAGE.][model.]KEY=VALUE."""
    built_in = built_in_recipes()
    path = built_in.get(str(name), Path(name))
    if not path.is_file():
        raise InputError(f"{name} is neither a built-in recipe ({', '.join(built_in)}) nor a file")
    try:
        table = tomllib.loads(read_bytes(path).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}") from error
    listed = table.pop("stages", [{}])
    if not isinstance(listed, list) or not all(isinstance(stage, dict) for stage in listed):
        raise InputError(f"{path}: stages must be [[stages]] tables")
    shared = {key: table.pop(key) for key in list(table) if key in _names(Stage) and key not in _names(Recipe)}
    recipe = _build(Recipe, {**table, "stages": tuple(_build(Stage, shared | stage) for stage in listed)})
    for override in overrides:
        recipe = _override(recipe, override)
    return recipe


def _names(kind: type) -> list[str]:
    return [entry.name for entry in dataclasses.fields(kind)]


def _build(kind: type, settings: dict[str, Any]) -> Any:
    if unknown := [key for key in settings if key not in _names(kind)]:
        known = sorted({*_names(kind), *_names(Stage)})
        raise InputError(f"unknown recipe key {unknown[0]!r}; the keys are {', '.join(known)}")
    return kind(**settings)


def _override(recipe: Recipe, override: str) -> Recipe:
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"an override must be KEY=VALUE, not {override!r}")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    scope, _, name = key.strip().rpartition(".")
    stage_names = [stage.name for stage in recipe.stages]
    if scope == "model":
        return replace(recipe, model={**recipe.model, name: value})
    if (owner := scope.removesuffix(".model")) != scope and owner in stage_names:
        scope, name, value = owner, "model", {**recipe.stages[stage_names.index(owner)].model, name: value}
    if scope and scope not in stage_names:
        raise InputError(f"unknown recipe key {key!r}: {scope!r} is not 'model' or a stage ({', '.join(stage_names)})")
    if not scope and name == "steps":
        return recipe.with_steps(Stage(steps=value).steps)
    if not scope and (name in _names(Recipe) or name not in _names(Stage)):
        return _build(Recipe, {**vars(recipe), name: value})
    stages = (_build(Stage, {**vars(s), name: value}) if scope in ("", s.name) else s for s in recipe.stages)
    return replace(recipe, stages=tuple(stages))


def _fits(value: Any, hint: Any) -> bool:
    if get_origin(hint) is Literal:
        return value in get_args(hint)
    if get_origin(hint) is tuple:
        return isinstance(value, tuple) and all(_fits(item, get_args(hint)[0]) for item in value)
    if hint in (int, float):
        return type(value) in (int, hint) and 0 <= value < math.inf
    return isinstance(value, get_origin(hint) or hint)


def _check_fields(settings: Any, positive: Sequence[str]) -> None:
    for name, hint in get_type_hints(type(settings)).items():
        value = getattr(settings, name)
        value = tuple(value) if isinstance(value, list) else value
        if not _fits(value, hint) or (name in positive and not value):
            kinds = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
            wanted = " or ".join(get_args(hint)) if get_origin(hint) is Literal else kinds.get(hint, str(hint))
            least = "" if hint not in (int, float) else " above 0" if name in positive else " from 0 up"
            raise InputError(f"{name} must be {wanted}{least}, not {value!r}")
        object.__setattr__(settings, name, value)
