"""Where examples come from: a folder of images, or ArrayRecord files."""

import io
import threading
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import grain.python as grain
import numpy as np
from PIL import Image
from tqdm import tqdm

from jaxroi.errors import InputError, JaxroiError, JaxroiWarning, TrainingError
from jaxroi.files import PathLike, read_bytes, scratch_beside
from jaxroi.images import find_images, read_image
from jaxroi.images.guard import pillow_errors
from jaxroi.images.raster import FORMATS
from jaxroi.training.labels import Regions, open_labels

_SUFFIX = ".array_record"
_CACHE_BYTES = 2 << 30
_SMALL_COUNT, _SMALL_BYTES = 2048, 256 << 20


class Example(NamedTuple):
    """`image` is uint8 `H W 3`."""

    image: np.ndarray
    regions: Regions | None = None


class _Folder:
    def __init__(self, folder: Path, labels: Path | None) -> None:
        self.paths = find_images(folder)
        self._labels = None if labels is None else open_labels(labels, folder)

    def __len__(self) -> int:
        return len(self.paths)

    def is_small(self) -> bool:
        return len(self) <= _SMALL_COUNT and sum(p.stat().st_size for p in self.paths if p.exists()) <= _SMALL_BYTES

    def __getitem__(self, index: int) -> Example:
        picture = read_image(self.paths[index])
        return Example(picture.rgb, self._labels.regions(self.paths[index], picture.size) if self._labels else None)


class _Records:
    """Each record is an .npz archive: `image`, the bytes of an image file, and perhaps the fields of `Regions`."""

    def __init__(self, paths: list[Path]) -> None:
        self._name = paths[0].parent if len(paths) > 1 else paths[0]
        try:
            self._records = grain.ArrayRecordDataSource([str(path) for path in paths])
        except (RuntimeError, ValueError) as error:
            raise InputError(f"cannot read {self._name} as ArrayRecord: {error}") from error
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._records)

    def is_small(self) -> bool:
        return False

    def __getitem__(self, index: int) -> Example:
        name = f"record {index} of {self._name}"
        try:
            with self._lock:
                record = self._records[index]
            fields = np.load(io.BytesIO(record))
            file = fields["image"].tobytes()
            regions = Regions(fields["labels"], fields["categories"]) if "labels" in fields else None
        except (RuntimeError, ValueError, LookupError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{name} is damaged, or is not from write_records") from error
        with pillow_errors(f"cannot read {name} as an image"):
            return Example(read_image(Image.open(io.BytesIO(file), formats=FORMATS)).rgb, regions)


class Source:
    """Examples by index, or None for one that cannot be read. The first 2 GB that are read stay decoded in memory.

    A small folder is read at once, and what fails gets no index. Anything larger is read as it is needed.
    """

    def __init__(self, images: Path, labels: Path | None = None, progress: bool = False) -> None:
        records = [images] if images.suffix == _SUFFIX else sorted(images.rglob(f"*{_SUFFIX}"))
        if records and labels:
            raise InputError(f'{images} holds ArrayRecord files, which carry their own labels; set labels=""')
        self._reader = _Records(records) if records else _Folder(images, labels)
        self._cache: dict[int, Example] = {}
        self._room = _CACHE_BYTES
        self._reported = 0
        self.problems: dict[int, str] = {}
        self._indexes: range | list[int] = range(len(self._reader))
        if self._reader.is_small():
            bar = tqdm(self._indexes, "reading", unit="image", leave=False, disable=None if progress else True)
            self._indexes = [index for index in bar if self._read(index)]
        first = next(filter(None, map(self._read, self._indexes[:_SMALL_COUNT])), None)
        if first is None:
            causes = list(self.problems.values())[:1]
            raise TrainingError(": ".join([f"{images} holds no readable image", *causes]))
        self.labelled = first.regions is not None

    def __len__(self) -> int:
        return len(self._indexes)

    def __getitem__(self, index: int) -> Example | None:
        return self._read(self._indexes[index])

    def news(self) -> str | None:
        """A notice of what was skipped, if more has been since the last one."""
        causes = list(self.problems.values())
        before, self._reported = self._reported, len(causes)
        return f"skipped {len(causes)} unreadable images, such as: {causes[before]}" if causes[before:] else None

    def _read(self, index: int) -> Example | None:
        if index in self._cache:
            return self._cache[index]
        try:
            example = self._reader[index]
        except JaxroiError as error:
            self.problems[index] = str(error)
            return None
        if self._room > 0:
            self._room -= example.image.nbytes + (example.regions.labels.nbytes if example.regions else 0)
            self._cache[index] = example
        return example


@contextmanager
def without_conversion_notices() -> Iterator[None]:
    """Silences the notices about single images. Filters are global, so enter it outside the reading threads."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=JaxroiWarning, module=r"jaxroi\.(images|regions|training\.sources)")
        yield


def write_records(images: PathLike, out: PathLike, labels: PathLike | None = None) -> int:
    """Pack the images below a folder, with any labels, into the ArrayRecord file `out`. Returns how many it holds."""
    from array_record.python.array_record_module import ArrayRecordWriter  # Grain goes without it on Windows.

    out = Path(out)
    if out.suffix != _SUFFIX or out.exists():
        raise InputError(f"{out} must be a new file whose name ends in {_SUFFIX}")
    folder, problems = _Folder(Path(images), None if labels is None else Path(labels)), []
    scratch = scratch_beside(out)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with without_conversion_notices(), closing(ArrayRecordWriter(str(scratch), "group_size:1")) as writer:
            for index, path in enumerate(tqdm(folder.paths, "packing", unit="image", leave=False, disable=None)):
                try:
                    regions, image = folder[index].regions, np.frombuffer(read_bytes(path), np.uint8)
                except JaxroiError as error:
                    problems.append(str(error))
                    continue
                record = io.BytesIO()
                np.savez_compressed(record, image=image, **(regions._asdict() if regions else {}))
                writer.write(record.getvalue())
        if len(problems) == len(folder):
            raise InputError(": ".join([f"{images} holds no readable image", *problems[:1]]))
        scratch.replace(out)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot write {out}: {error}") from error
    finally:
        if scratch.exists():
            scratch.unlink()
    if problems:
        warnings.warn(f"skipped {len(problems)} unreadable images, such as: {problems[0]}", JaxroiWarning, 2)
    return len(folder) - len(problems)
