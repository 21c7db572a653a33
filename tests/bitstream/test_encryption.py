from dataclasses import replace

import pytest
from bitstream.fuzz_container import full_container, repair

from jaxroi.bitstream import Part, extract, pack, read_key, seal, unpack, unseal
from jaxroi.errors import DecryptionError, FormatError, InputError

KEYS = {0: bytes(32), 7: bytes(range(32))}
CLEAR = replace(full_container(), parts=(Part(0, b"background"), Part(7, b"secret", b"opacity")))
SEALED = replace(CLEAR, parts=tuple(seal(CLEAR, part, KEYS[part.label]) for part in CLEAR.parts))


def test_groups_open_with_their_own_keys_after_extraction():
    data = pack(SEALED)
    assert b"secret" not in data and b"opacity" not in data
    for label, key in KEYS.items():
        container = unpack(extract(data, [label]))
        assert unseal(container, container.part(label), key) == CLEAR.part(label)
        with pytest.raises(DecryptionError, match=f"group {label}"):
            unseal(container, container.part(label), KEYS[7 - label])


def test_nonces_are_fresh():
    assert seal(CLEAR, CLEAR.part(7), KEYS[7]).substream[:12] != SEALED.part(7).substream[:12]


def test_no_altered_byte_goes_unnoticed_even_with_repaired_checksums():
    data = extract(pack(SEALED), [7])
    caught_by_the_cipher = 0
    for index in range(len(data)):
        forged = repair(data[:index] + bytes([data[index] ^ 2]) + data[index + 1 :])
        if forged == data:  # The byte was part of a checksum.
            continue
        with pytest.raises((FormatError, DecryptionError)) as caught:
            container = unpack(forged)
            unseal(container, container.parts[0], KEYS[7])
        caught_by_the_cipher += caught.type is DecryptionError
    assert caught_by_the_cipher > len(SEALED.part(7).substream) + len(SEALED.shared)


def test_a_part_cannot_be_moved_cut_or_swapped_for_a_clear_one():
    part = SEALED.part(7)
    for container, forged in [
        (SEALED, replace(part, label=0)),
        (SEALED, replace(part, substream=b"")),
        (SEALED, CLEAR.part(7)),
        (replace(SEALED, shared=None), part),
        (replace(SEALED, header=replace(SEALED.header, levels=SEALED.header.levels[::-1])), part),
    ]:
        with pytest.raises(DecryptionError):
            unseal(container, forged, KEYS[7])


def test_misuse():
    with pytest.raises(InputError, match="32 bytes"):
        seal(CLEAR, CLEAR.part(7), b"password")
    with pytest.raises(InputError, match="already"):
        seal(SEALED, SEALED.part(7), KEYS[7])


def test_key_files(tmp_path):
    path, key = tmp_path / "key", b" \n" * 16
    with pytest.raises(InputError, match="cannot read"):
        read_key(path)
    for content in (key, key.hex().encode(), key.hex().upper().encode() + b"\r\n"):
        path.write_bytes(content)
        assert read_key(path) == key
    for content in (b"", key + b"\n", b"g" * 64, b"a" * 63, b"a" * 64 + b" " * 999 + b"b"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="32 raw bytes or 64 hex"):
            read_key(path)
