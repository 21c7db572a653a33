"""Integers and length-prefixed fields as bytes, and reading them back without running off the end."""

from jaxroi.errors import FormatError

_MAX_VARINT_BYTES = 6


def varint(value: int) -> bytes:
    """Unsigned LEB128."""
    groups = [value >> shift & 0x7F for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes([group | 0x80 for group in groups[:-1]] + groups[-1:])


def prefixed(data: bytes) -> bytes:
    return varint(len(data)) + data


class Cursor:
    """Reads `data` from the front. `name` says in errors what is being read."""

    def __init__(self, data: bytes, name: str) -> None:
        self._data = data
        self._name = name
        self.offset = 0

    def take(self, count: int) -> bytes:
        if self.offset + count > len(self._data):
            raise FormatError(f"{self._name} is truncated or damaged: it ends too early")
        self.offset += count
        return self._data[self.offset - count : self.offset]

    def peek(self) -> bytes:
        """All that is left."""
        return self._data[self.offset :]

    def integer(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def varint(self) -> int:
        value = 0
        for index in range(_MAX_VARINT_BYTES):
            byte = self.integer(1)
            value |= (byte & 0x7F) << 7 * index
            if byte < 0x80 and (byte or not index):
                return value
            if not byte:
                break
        raise FormatError(f"{self._name} is damaged: it holds a malformed number")

    def prefixed(self) -> bytes:
        return self.take(self.varint())
