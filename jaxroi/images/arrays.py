"""Arrays in memory, refused where their meaning would be a guess."""

import numpy as np
from jaxtyping import Shaped

from jaxroi.errors import InputError


def as_numbers(source: object, name: str) -> np.ndarray:
    """Any array, tensor or nested list of real numbers."""
    try:
        array = np.asarray(source)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not a regular array: {' '.join(str(error).split())}") from error
    if array.dtype.name == "bfloat16":
        return array.astype(np.float32)
    if array.dtype.kind not in "buif":
        found = f"an array of {array.dtype}" if array.ndim else type(source).__name__
        raise InputError(f"{name} must be given as real numbers, not as {found}")
    return array


def check_unit_range(array: np.ndarray, name: str) -> None:
    low, high = array.min(), array.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        raise InputError(f"{name} holds NaN or infinite values")
    if low < 0 or high > 1:
        raise InputError(
            f"{name} holds floats from {low:.7g} to {high:.7g}, but floats must lie in [0, 1]; "
            "scale or clip them, or convert 0 to 255 to uint8"
        )


def as_channels_last(source: object, name: str) -> Shaped[np.ndarray, "height width channels"]:
    array = as_numbers(source, name)
    if array.ndim == 2:
        return array[..., None]
    if array.ndim == 3 and 1 <= array.shape[2] <= 4:
        return array
    hint = ""
    if array.ndim == 3 and 1 <= array.shape[0] <= 4:
        hint = "; it looks channels first, so pass array.transpose(1, 2, 0)"
    elif array.ndim == 4:
        hint = "; it looks like a batch, so pass one image at a time"
    raise InputError(f"{name} has shape {array.shape}, not H×W or H×W×C with 1 to 4 channels{hint}")
