"""Authenticated encryption of single groups, with ChaCha20-Poly1305."""

import os
import re

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from jaxroi.bitstream.container import Container, Part, Protection, part_body, part_from_body
from jaxroi.errors import DecryptionError, InputError
from jaxroi.files import PathLike

__all__ = ["KEY_BYTES", "read_key", "seal", "unseal"]

KEY_BYTES = 32
_NONCE_BYTES = 12
_MAX_KEY_FILE_BYTES = 256


def seal(container: Container, part: Part, key: bytes) -> Part:
    """Encrypt a part under a fresh nonce. It opens only beside `container`'s header and shared substream."""
    if part.protection != Protection.NONE:
        raise InputError(f"group {part.label} is already protected ({part.protection})")
    nonce = os.urandom(_NONCE_BYTES)
    ciphertext = _cipher(key).encrypt(nonce, part_body(container.header, part), _associated_data(container, part))
    return Part(part.label, nonce + ciphertext, protection=Protection.AEAD)


def unseal(container: Container, part: Part, key: bytes) -> Part:
    """The part as it was before `seal`."""
    cipher = _cipher(key)
    if part.protection != Protection.AEAD:
        raise DecryptionError(f"group {part.label} is not encrypted, so its key cannot vouch for it")
    nonce, ciphertext = part.substream[:_NONCE_BYTES].ljust(_NONCE_BYTES), part.substream[_NONCE_BYTES:]
    try:
        body = cipher.decrypt(nonce, ciphertext, _associated_data(container, part))
    except InvalidTag:
        raise DecryptionError(f"cannot decrypt group {part.label}: the key is wrong or the file was altered") from None
    return part_from_body(container.header, part.label, body, Protection.NONE)


def read_key(path: PathLike) -> bytes:
    """A key from a file of 32 raw bytes or 64 hexadecimal digits."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_KEY_FILE_BYTES + 1)  # The path may be a pipe or a device that never ends.
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) == KEY_BYTES:
        return data
    if len(data) <= _MAX_KEY_FILE_BYTES and re.fullmatch(rb"[0-9a-fA-F]{64}", data.strip()):
        return bytes.fromhex(data.strip().decode())
    raise InputError(f"{path} is not a key file: it must hold {KEY_BYTES} raw bytes or 64 hexadecimal digits")


def _cipher(key: bytes) -> ChaCha20Poly1305:
    if not isinstance(key, bytes) or len(key) != KEY_BYTES:
        raise InputError(f"a key must be {KEY_BYTES} bytes")
    return ChaCha20Poly1305(key)


def _associated_data(container: Container, part: Part) -> bytes:
    return container.common_digest + int(part.label).to_bytes(4)
