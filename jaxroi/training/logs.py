"""`log.jsonl` and TensorBoard's event files."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxroi.files import write_atomically


class Log:
    """Entries after `step`, which a killed run wrote and the resumed one will write again, are dropped."""

    def __init__(self, out: Path, step: int) -> None:
        from tensorboardX import SummaryWriter  # Slow to import where PyTorch is installed.

        self._path = out / "log.jsonl"
        if self._path.is_file():
            lines = self._path.read_bytes().splitlines(keepends=True)
            write_atomically(self._path, b"".join(line for line in lines if _is_up_to(line, step)))
        self._board = SummaryWriter(str((out / "tensorboard").resolve()), purge_step=step + 1)

    def training(self, step: int, stage: str, figures: dict[str, Any]) -> None:
        for name, value in figures.items():
            self._board.add_scalar(f"train/{name}", value, step)
        self._write(step=step, stage=stage, **_finite(figures))

    def validation(self, step: int, points: list[dict[str, float]], picture: np.ndarray) -> None:
        for point in points:
            for name in ("estimated_bpp", "psnr"):
                self._board.add_scalar(f"validation_{name}/quality_{point['quality']}", point[name], step)
        self._board.add_image("validation", picture, step, dataformats="HWC")
        self._write(step=step, validation=[_finite(point) for point in points])

    def close(self) -> None:
        self._board.close()

    def _write(self, **entry: Any) -> None:
        self._board.flush()
        with self._path.open("a") as file:
            file.write(json.dumps(entry) + "\n")


def _finite(figures: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {name: value if math.isfinite(value) else None for name, value in figures.items()}


def _is_up_to(line: bytes, step: int) -> bool:
    try:
        return line.endswith(b"\n") and json.loads(line)["step"] <= step
    except (ValueError, LookupError, TypeError):
        return False
