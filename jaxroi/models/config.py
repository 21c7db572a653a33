"""What the configs of the paper families share: presets, checks, and the options for training."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar, get_args, get_origin, get_type_hints

from jaxroi.errors import ModelError

_Config = TypeVar("_Config", bound="Config")


@dataclass(frozen=True)
class Config:
    """The defaults of a subclass are its paper's model. Lists become tuples, so a config survives JSON.

    Attributes:
        dtype: What the analysis and synthesis transforms compute in. Parameters and entropy models stay float32.
        remat: Compute the transforms' blocks again in the backward pass, to save memory.
    """

    dtype: Literal["float32", "bfloat16"] = "float32"
    remat: bool = False

    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}

    @classmethod
    def preset(cls: type[_Config], name: str, **changes: Any) -> _Config:
        if name not in cls.presets:
            raise ModelError(f"{cls.__name__} has no preset {name!r}; choose from {', '.join(cls.presets)}")
        return cls(**{**cls.presets[name], **changes})

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            value = tuple(value) if isinstance(value, list) else value
            fits, wanted = _check(value, hints[field.name], getattr(type(self), field.name))
            self.require(fits, f"{field.name} must be {wanted}, not {value!r}")
            object.__setattr__(self, field.name, value)

    def require(self, condition: bool, problem: str) -> None:
        if not condition:
            raise ModelError(f"{type(self).__name__}: {problem}")

    def require_divisible(self, widths: tuple[int, ...], counts: tuple[int, ...], what: str) -> None:
        for width, count in zip(widths, counts, strict=True):
            self.require(width % count == 0, f"{width} channels do not divide into {count} {what}")


def _check(value: Any, hint: Any, default: Any) -> tuple[bool, str]:
    """Whether a value suits its field, and what would. A tuple has as many entries as its default."""
    if get_origin(hint) is Literal:
        return value in get_args(hint), f"one of {', '.join(get_args(hint))}"
    if get_origin(hint) is tuple:
        fits = isinstance(value, tuple) and len(value) == len(default) and all(map(_is_count, value))
        return fits, f"{len(default)} positive integers"
    if hint is int:
        return _is_count(value), "a positive integer"
    if hint is float:
        return type(value) in (int, float) and 0 <= value < 1, "at least 0 and below 1"
    return isinstance(value, hint), f"a {hint.__name__}"


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0
