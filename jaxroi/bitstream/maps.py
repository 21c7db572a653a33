"""Compact codes for the three small maps of a header: group labels, ROI levels and a binary mask."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Int32, Integer, UInt8

from jaxroi.bitstream.binary_coder import BinaryCoder, BinaryReader, BinaryWriter
from jaxroi.errors import FormatError

MAX_LABEL = 2**31 - 1
MAX_LEVEL = 31

Shape = tuple[int, int]
# Codes one cell, given its value, whether it is known to differ from its west, and its west, north-west, north
# and north-east neighbours.
_CellCode = Callable[[int, bool, int, int, int, int], int]


def encode_labels(labels: Integer[np.ndarray, "h w"]) -> bytes:
    palette, indexes = np.unique(labels, return_inverse=True)
    writer = BinaryWriter()
    _code_labels(writer, palette.tolist(), indexes.reshape(labels.shape))
    return writer.finish()


def decode_labels(data: bytes, shape: Shape, count: int) -> Int32[np.ndarray, "h w"]:
    """The map, which must hold exactly `count` different labels."""
    reader = BinaryReader(data, "the group map")
    palette, indexes = _code_labels(reader, [0] * count, _unknown(shape))
    reader.finish()
    if palette[-1] > MAX_LABEL or np.unique(indexes).size != count:
        raise FormatError("the group map is damaged: its labels are not those that it declares")
    return np.array(palette, np.int32)[indexes]


def encode_levels(levels: Integer[np.ndarray, "h w"]) -> bytes:
    writer = BinaryWriter()
    _code_levels(writer, levels)
    return writer.finish()


def decode_levels(data: bytes, shape: Shape) -> UInt8[np.ndarray, "h w"]:
    reader = BinaryReader(data, "the level map")
    levels = _code_levels(reader, _unknown(shape))
    reader.finish()
    return levels.astype(np.uint8)


def encode_mask(mask: Bool[np.ndarray, "h w"]) -> bytes:
    """The first cell, then the lengths of the alternating runs in raster order."""
    cells = mask.ravel()
    ends = [*(np.flatnonzero(cells[1:] != cells[:-1]) + 1).tolist(), cells.size]
    writer = BinaryWriter()
    value, start = writer.bit("first", bool(cells[0])), 0
    for end in ends:
        writer.number(value, end - start - 1, cells.size - start - 1)
        value, start = not value, end
    return writer.finish()


def decode_mask(data: bytes, shape: Shape) -> Bool[np.ndarray, "h w"]:
    cells = np.empty(shape[0] * shape[1], bool)
    reader = BinaryReader(data, "the ROI mask")
    value, start = reader.bit("first", False), 0
    while start < cells.size:
        end = start + 1 + reader.number(value, 0, cells.size - start - 1)
        cells[start:end] = value
        value, start = not value, end
    reader.finish()
    return cells.reshape(shape)


def _unknown(shape: Shape) -> Int32[np.ndarray, "h w"]:
    """What a reader passes for the map. It equals no real value, so the search for a run's end stops at once."""
    return np.full(shape, -1, np.int32)


def _code_labels(
    coder: BinaryCoder, palette: list[int], indexes: Integer[np.ndarray, "h w"]
) -> tuple[list[int], Int32[np.ndarray, "h w"]]:
    label, gap, labels = -1, 0, []
    for wanted in palette:
        if not coder.bit("same gap", wanted - label - 1 == gap):
            gap = coder.number("gap", wanted - label - 1, MAX_LABEL)
        label += gap + 1
        labels.append(label)
    return labels, _code_grid(coder, indexes, partial(_code_label, coder, len(labels)))


def _code_label(
    coder: BinaryCoder, count: int, value: int, differs: bool, west: int, north_west: int, north: int, north_east: int
) -> int:
    pattern = (west == north, west == north_west, north == north_west, north == north_east)
    # Index 0 is usually the background, which borders on everything.
    candidates = list(dict.fromkeys((west, north, north_east, 0)))
    for rank in range(differs, len(candidates)):
        candidate = candidates[rank]
        last_possible = rank == count - 1
        if last_possible or coder.bit((rank, pattern, candidate == 0), value == candidate):
            return candidate
    value = coder.below(count - len(candidates), value - sum(candidate < value for candidate in candidates))
    for candidate in sorted(candidates):
        value += candidate <= value
    return min(value, count - 1)  # A damaged code can break a run of the only label.


def _code_levels(coder: BinaryCoder, levels: Integer[np.ndarray, "h w"]) -> Int32[np.ndarray, "h w"]:
    least = coder.below(MAX_LEVEL + 1, int(levels.min()))
    top = coder.below(MAX_LEVEL + 1 - least, int(levels.max()) - least)
    return least + _code_grid(coder, levels.astype(np.int32) - least, partial(_code_level, coder, top))


def _code_level(
    coder: BinaryCoder, top: int, value: int, differs: bool, west: int, north_west: int, north: int, north_east: int
) -> int:
    guess = min(max(west + north - north_west, 0), top)
    roughness = min((abs(west - north_west) + abs(north - north_west) + abs(north - north_east)).bit_length(), 5)
    extreme = guess in (0, top)
    if not top or (not differs and coder.bit(("guess", roughness // 2, extreme), value == guess)):
        return guess
    trend = (north_east > north) - (north_east < north)
    rises = guess == 0 or (guess < top and coder.bit(("rises", trend), value > guess))
    room, distance = (top - guess, value - guess) if rises else (guess, guess - value)
    if room > 1 and not coder.bit(("to the end", room < 4), distance == room):
        room = 1 + coder.number(("distance", roughness // 2), distance - 1, room - 2)
    return guess + room if rises else guess - room


def _code_grid(coder: BinaryCoder, grid: Integer[np.ndarray, "h w"], cell: _CellCode) -> Int32[np.ndarray, "h w"]:
    """Code cells in raster order from their neighbours, and whole runs at once where the neighbours agree."""
    width = grid.shape[1]
    coded = np.empty(grid.shape, np.int32)
    above = [0] * width
    for y, row in enumerate(grid.tolist()):
        above = [above[0], *above, above[-1]]  # So above[x + 1] is north of row[x].
        x = run_end = 0
        west = above[0]
        while x < width:
            differs = west == above[x] == above[x + 1] == above[x + 2]
            if differs:
                run_end = max(run_end, x)
                while run_end < width and above[run_end + 2] == west:
                    run_end += 1
                length = _code_run(coder, row, x, run_end, west)
                row[x : x + length] = [west] * length
                x += length
                if x == run_end:
                    continue
            row[x] = west = cell(row[x], differs, west, above[x], above[x + 1], above[x + 2])
            x += 1
        coded[y] = above = row
    return coded


def _code_run(coder: BinaryCoder, row: list[int], start: int, end: int, value: int) -> int:
    """How many cells from `start`, up to `end`, have `value`."""
    stop = start
    while stop < end and row[stop] == value:
        stop += 1
    room = end - start
    if coder.bit(("whole run", value == 0, min(room.bit_length() // 2, 2)), stop == end):
        return room
    # Edges are continuous, so a run mostly stops just short of the edge in the row above.
    return room - 1 - coder.number("run shortfall", end - 1 - stop, room - 1)
