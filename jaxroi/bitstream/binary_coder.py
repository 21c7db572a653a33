"""An adaptive binary arithmetic coder for the header's maps, in plain Python so that reading one needs no framework.

Writer and reader have the same methods: each takes the value to write, which a reader ignores, and returns the value
that was coded. So one function describes a map's code in both directions.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable

from jaxroi.errors import FormatError

_WINDOW_BYTES = 4
_FULL = 1 << 8 * _WINDOW_BYTES
_NARROW = _FULL >> 8
_MAX_WEIGHT = 1024  # Counts are halved here, which keeps them adaptive and bounds the bits that a byte can hold.
_MAX_NUMBER_BITS = 40


class BinaryCoder(ABC):
    def __init__(self) -> None:
        self._weights: dict[Hashable, list[int]] = {}
        self._width = _FULL

    def bit(self, context: Hashable, value: bool) -> bool:
        """Code a bit with the probability that `context` has seen so far."""
        weights = self._weights.get(context)
        if weights is None:
            weights = self._weights[context] = [1, 1]
        total = weights[0] + weights[1]
        value = self._choose(self._width * weights[0] // total, value)
        weights[value] += 2
        if total >= _MAX_WEIGHT:
            weights[:] = (weights[0] + 1) // 2, (weights[1] + 1) // 2
        return value

    def below(self, count: int, value: int) -> int:
        """Code one of `count` equally likely values."""
        start = 0
        while count > 1:
            half = count // 2
            if self._choose(self._width * half // count, value >= start + half):
                start, count = start + half, count - half
            else:
                count = half
        return start

    def number(self, context: Hashable, value: int, most: int = 1 << _MAX_NUMBER_BITS) -> int:
        """Code a value from 0 to `most`: the bit length of value + 1 in adaptive unary, then its other bits."""
        start = 0
        while 2 * start < most and self.bit((context, start), value > 2 * start):
            start = 2 * start + 1
        return start + self.below(min(2 * start, most) - start + 1, value - start)

    @abstractmethod
    def _choose(self, split: int, upper: bool) -> bool:
        """Keep the part of the interval below `split`, or the rest."""


class BinaryWriter(BinaryCoder):
    def __init__(self) -> None:
        super().__init__()
        self._low = 0
        self._digits: list[int] = []  # Bytes, with carries above their eight bits.

    def _choose(self, split: int, upper: bool) -> bool:
        if upper:
            self._low += split
        self._width = self._width - split if upper else split
        while self._width < _NARROW:
            self._shift_out()
            self._width <<= 8
        return upper

    def _shift_out(self) -> None:
        digit, rest = divmod(self._low, _NARROW)
        self._digits.append(digit)
        self._low = rest << 8

    def finish(self) -> bytes:
        self._low += -self._low % _NARROW
        self._shift_out()
        code, carry = bytearray(), 0
        for digit in reversed(self._digits):
            carry, byte = divmod(digit + carry, 256)
            code.append(byte)
        return bytes(code[::-1])


class BinaryReader(BinaryCoder):
    def __init__(self, data: bytes, name: str) -> None:
        super().__init__()
        self._name = name
        self._data = data + bytes(_WINDOW_BYTES - 1)
        self._point = int.from_bytes(self._data[:_WINDOW_BYTES])
        self._offset = _WINDOW_BYTES

    def _choose(self, split: int, upper: bool) -> bool:
        upper = self._point >= split
        if upper:
            self._point -= split
        self._width = self._width - split if upper else split
        while self._width < _NARROW:
            if self._offset >= len(self._data):
                raise FormatError(f"{self._name} is damaged: it ends too early")
            self._point = self._point << 8 | self._data[self._offset]
            self._offset += 1
            self._width <<= 8
        return upper

    def finish(self) -> None:
        if self._offset != len(self._data) or self._point >= _NARROW:
            raise FormatError(f"{self._name} is damaged: it does not end where its code does")
