"""Key names and their slots."""

import binascii
import functools
import itertools

SLOTS = 16384


def slot_of(key: bytes | str) -> int:
    key = key.encode() if isinstance(key, str) else key
    start = key.find(b"{")
    end = key.find(b"}", start + 1)
    if start >= 0 and end > start + 1:
        key = key[start + 1 : end]
    return binascii.crc_hqx(key, 0) % SLOTS


@functools.cache
def key_in_slot(slot: int) -> bytes:
    """A key such as b"{42}". It stays in its slot whatever is appended."""
    return next(b"{%d}" % n for n in itertools.count() if binascii.crc_hqx(b"%d" % n, 0) % SLOTS == slot)


def numbered(count: int, prefix: bytes = b"key:") -> list[bytes]:
    return [b"%s%d" % (prefix, n) for n in range(count)]
