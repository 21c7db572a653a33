"""From inputs to outputs: names that never collide, no input overwritten, and one bad file stopping no other."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from jaxroi.cli.reporting import current_file, report_error
from jaxroi.errors import InputError, JaxroiError, JaxroiWarning
from jaxroi.files import PathLike


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path


class Guard:
    """Knows every file that a command reads, by identity, so that links and other spellings are covered too."""

    def __init__(self, inputs: Iterable[PathLike | None], force: bool) -> None:
        self._inputs = {_identity(path) for path in inputs if path is not None and os.path.exists(path)}
        self._force = force

    def check(self, target: Path) -> None:
        if not target.exists():
            return
        if _identity(target) in self._inputs:
            raise InputError(f"{target} is an input, and inputs are never overwritten")
        if not target.is_file():
            raise InputError(f"{target} exists and is not a regular file")
        if not self._force:
            raise InputError(f"{target} exists; use --force to replace it")


def _identity(path: PathLike) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


def plan(inputs: Sequence[str], output: str, suffix: str, find: Callable[[Path], list[Path]]) -> list[Job]:
    """`find` lists what to take from an input that is a folder."""
    sources = []
    for path in map(Path, inputs):
        found = find(path) if path.is_dir() else [path]
        if not found:
            raise InputError(f"the folder {path} holds no file to work on")
        sources += found
    out = Path(output)
    if len(inputs) == 1 and not (output.endswith(("/", os.sep)) or out.is_dir() or Path(inputs[0]).is_dir()):
        return [Job(sources[0], out)]
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, but these inputs need a folder")
    # Compared without case, as some file systems do.
    stems, taken, jobs = {source.stem.casefold() for source in sources}, set(), []
    for source in sources:
        stem, number = source.stem, 1
        while stem.casefold() in taken or (number > 1 and stem.casefold() in stems):
            number += 1
            stem = f"{source.stem}-{number}"
        if number > 1:
            warnings.warn(f"{source} shares its stem with another input; it becomes {stem}{suffix}", JaxroiWarning, 2)
        taken.add(stem.casefold())
        jobs.append(Job(source, out / (stem + suffix)))
    return jobs


def run_jobs(jobs: Sequence[Job], guard: Guard, work: Callable[[Job, Any], str]) -> int:
    """`work` takes a job and a device, and returns a line to print. The result is the exit status."""
    from jaxroi.pipeline.spreading import spread

    def attempt(job: Job, device: Any) -> str:
        current_file.set(job.source)
        guard.check(job.target)
        return work(job, device)

    failures = 0
    bar = tqdm(jobs, unit="file", leave=False, disable=True if len(jobs) == 1 else None)
    for job, outcome in zip(bar, spread(attempt, jobs), strict=True):
        try:
            line = outcome.result()
        except (JaxroiError, OSError, MemoryError) as error:
            failures += 1
            report_error(error, job.source)
        else:
            tqdm.write(line)
    if failures and len(jobs) > 1:
        raise InputError(f"{failures} of {len(jobs)} files failed")
    return 1 if failures else 0
