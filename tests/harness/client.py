"""A blocking RESP client that hides nothing of the wire.

| Reply                      | Python                                                 |
|----------------------------|--------------------------------------------------------|
| simple string, error       | str, Error                                             |
| bulk string, integer       | bytes, int                                             |
| nil bulk, nil array        | None, NIL_ARRAY                                        |
| array, map                 | list, dict                                             |
| set, push, verbatim        | ("set", [sorted]), ("push", [...]), ("verbatim", b"")  |
| null, double, boolean, big | ("_", b""), (",", b"1.5"), ("#", b"t"), ("(", b"1")    |
"""

import socket
import ssl
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Self

from .ports import HOST

NIL_ARRAY = ("nil array",)
PIPELINE_BATCH = 2000

Command = Sequence[Any]


class Error(str):
    """An error reply."""


def encode(command: Command) -> bytes:
    words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)


def read_value(stream: BinaryIO, wire: bytearray | None = None) -> Any:
    """Reads one value, and appends its bytes to `wire`."""
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise ConnectionError("the connection was closed")
    if wire is not None:
        wire += line
    kind, text = line[:1], line[1:-2]
    if text == b"-1" and kind in b"$*":
        return None if kind == b"$" else NIL_ARRAY
    if kind in b"$=":
        body = stream.read(int(text) + 2)
        if len(body) < int(text) + 2:
            raise ConnectionError("the connection was closed inside a string")
        assert body.endswith(b"\r\n"), f"a string does not end where announced: {body[-60:]!r}"
        if wire is not None:
            wire += body
        return body[:-2] if kind == b"$" else ("verbatim", body[:-2])
    if kind in b"*~>":
        items = [read_value(stream, wire) for _ in range(int(text))]
        if kind == b"*":
            return items
        return ("set", sorted(items, key=repr)) if kind == b"~" else ("push", items)
    if kind == b"%":
        return {read_value(stream, wire): read_value(stream, wire) for _ in range(int(text))}
    if kind == b"+":
        return text.decode()
    if kind == b"-":
        return Error(text.decode(errors="replace"))
    if kind == b":":
        return int(text)
    assert kind in b"_,#(", f"not RESP: {line[:60]!r}"
    return (kind.decode(), text)


class Client:
    """`address` is a loopback port, or the path of a Unix socket."""

    def __init__(
        self, address: int | Path, timeout: float = 30, tls: ssl.SSLContext | None = None, host: str = HOST
    ) -> None:
        if isinstance(address, Path):
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.settimeout(timeout)
            self.socket.connect(str(address))
        else:
            self.socket = socket.create_connection((host, address), timeout)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=host)
        self.stream = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stream.close()
        self.socket.close()

    def write(self, data: bytes) -> None:
        self.socket.sendall(data)

    def send(self, *command: Any) -> None:
        self.write(encode(command))

    def read(self) -> Any:
        return read_value(self.stream)

    def read_raw(self) -> bytes:
        """The bytes of the next reply."""
        wire = bytearray()
        read_value(self.stream, wire)
        return bytes(wire)

    def is_closed(self) -> bool:
        """Waits for the other side to close (true) or to send more (false)."""
        try:
            return not self.stream.peek(1)
        except (ConnectionError, ssl.SSLError):
            return True

    def __call__(self, *command: Any) -> Any:
        self.send(*command)
        return self.read()

    def ok(self, *command: Any) -> Any:
        """The reply, which must not be an error."""
        reply = self(*command)
        assert not isinstance(reply, Error), f"{command[:4]} answered {reply}"
        return reply

    def error(self, *command: Any) -> Error:
        """The reply, which must be an error."""
        reply = self(*command)
        assert isinstance(reply, Error), f"{command[:4]} answered {reply!r:.200}, not an error"
        return reply

    def pipeline(self, commands: Iterable[Command]) -> list[Any]:
        requests = [encode(command) for command in commands]
        replies = []
        for start in range(0, len(requests), PIPELINE_BATCH):
            batch = requests[start : start + PIPELINE_BATCH]
            self.write(b"".join(batch))
            replies += [self.read() for _ in batch]
        return replies

    def info(self, *sections: str) -> dict[str, str]:
        reply = self.ok("INFO", *sections)
        text = (reply[1] if isinstance(reply, tuple) else reply).decode()
        return dict(line.split(":", 1) for line in text.splitlines() if ":" in line)
