"""A connection whose replies are bytes, with published messages set apart."""

import contextlib
import io
import re
import socket
import struct
from typing import Any

from harness import Client
from harness.client import read_value

# These stand in for a reply, and cannot be mistaken for one.
CLOSED, SILENCE, GARBAGE = b"(closed)", b"(silence)", b"(not RESP) "

MESSAGE = re.compile(rb"[*>][34]\r\n\$[78]\r\n[ps]?message\r\n")


def parse(reply: bytes) -> Any:
    return read_value(io.BytesIO(reply))


def split_replies(data: bytes) -> list[bytes]:
    stream, replies = io.BytesIO(data), []
    while (start := stream.tell()) < len(data):
        read_value(stream)
        replies.append(data[start : stream.tell()])
    return replies


class Connection:
    def __init__(self, port: int, patience: float) -> None:
        self.client = Client(port, patience)
        self.messages: list[bytes] = []

    def write(self, data: bytes) -> None:
        """If the other side has hung up, reading tells."""
        with contextlib.suppress(ConnectionError):
            self.client.write(data)

    def half_close(self) -> None:
        with contextlib.suppress(OSError):
            self.client.socket.shutdown(socket.SHUT_WR)

    def reset(self) -> None:
        self.client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def close(self) -> None:
        self.client.close()

    def read(self) -> bytes:
        """The next reply, or nothing if a message came first."""
        wire = bytearray()
        try:
            read_value(self.client.stream, wire)
        except ConnectionError:
            return CLOSED
        except OSError:
            return SILENCE + wire
        except (AssertionError, ValueError, TypeError):
            return GARBAGE + wire
        if not MESSAGE.match(wire):
            return bytes(wire)
        self.messages.append(bytes(wire))
        return b""

    def reply(self) -> bytes:
        while not (reply := self.read()):
            pass
        return reply
