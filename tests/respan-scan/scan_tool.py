"""Runs respan-scan as a user does, and reads what it writes."""

import csv
import fcntl
import io
import json
import os
import re
import struct
import subprocess
import termios
from typing import Any

from harness import FakeNode, Lab, proxy_binary, wait_for

TIMEOUT = 60

ODD_KEYS = [b"\0", b"\xff\xfe", b"\r\n+OK\r\n", b'a,"b"\tc', b"\\x41", b"\x1b[2J"]
ODD_KEYS += ["é€😀\u202e".encode(), b"\xed\xb2\x80"]


def command(server: Any, *arguments: object) -> list[str]:
    where = ["-p", server.port] if server else []
    return [str(word) for word in (proxy_binary().with_name("respan-scan"), *where, *arguments)]


def scan(
    server: Any, *arguments: object, status: int = 0, stdout: Any = subprocess.PIPE, **variables: str
) -> subprocess.CompletedProcess[bytes]:
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": subprocess.PIPE}
    done = subprocess.run(command(server, *arguments), timeout=TIMEOUT, env=os.environ | variables, **streams)
    assert done.returncode == status and b"Sanitizer" not in done.stderr, done.stderr
    return done


def listed(server: Any, *arguments: object, **options: Any) -> list[bytes]:
    return sorted(scan(server, *arguments, **options).stdout.splitlines())


def failure(server: Any, *arguments: object, status: int = 1, **options: Any) -> str:
    return scan(server, *arguments, status=status, **options).stderr.decode()


def resume_flag(message: str) -> tuple[str, ...]:
    found = re.search(r"(--cursor) ([\d,]+)\n$", message)
    assert found, message
    return found.groups()


def rows_of(lines: list[bytes]) -> list[dict[str, Any]]:
    """Lines of JSON, with the keys as bytes again."""
    return [row | {"key": row["key"].encode(errors="surrogateescape")} for row in map(json.loads, lines)]


def keys_of(lines: list[bytes]) -> list[bytes]:
    return sorted(row["key"] for row in rows_of(lines))


def unescaped(cell: bytes) -> bytes:
    letters = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"\\": b"\\"}
    return re.sub(rb"\\(x..|.)", lambda m: letters.get(m[1]) or bytes.fromhex(m[1][1:].decode()), cell)


def keys_of_csv(text: bytes) -> list[bytes]:
    csv.field_size_limit(1 << 20)
    rows = csv.DictReader(io.StringIO(text.decode(), newline=""))
    return sorted(unescaped(row["key"].removeprefix("'").encode()) for row in rows)


def middleman(lab: Lab, server: Any) -> FakeNode:
    """Stands between the tool and `server`, and misbehaves on request."""
    return lab.keep(FakeNode(lab.port(), server))


class Run:
    """A run in the background. Its stdout is a pipe, which is read only on request."""

    def __init__(self, lab: Lab, server: Any, *arguments: object, first_bytes: int = 20_000) -> None:
        self._errors = lab.folder() / "errors"
        self._output = b""
        with open(self._errors, "wb") as errors:
            self.child = subprocess.Popen(command(server, *arguments), stdout=subprocess.PIPE, stderr=errors)
        assert self.child.stdout
        self._pipe = self.child.stdout
        lab.keep(self)
        wait_for(lambda: self._unread() >= first_bytes, "the first pages")

    def _unread(self) -> int:
        return int(struct.unpack("i", fcntl.ioctl(self._pipe, termios.FIONREAD, bytes(4)))[0])

    def errors(self) -> str:
        return self._errors.read_text()

    def read_until_it_retries(self) -> None:
        def retries() -> bool:
            self._output += os.read(self._pipe.fileno(), self._unread())
            return "trying again" in self.errors()

        wait_for(retries, "a retry")

    def lines(self, status: int) -> list[bytes]:
        output = self._output + self.child.communicate(timeout=TIMEOUT)[0]
        assert self.child.returncode == status and "Sanitizer" not in self.errors(), self.errors()
        assert output.endswith(b"\n"), "the last line is cut"
        return output.splitlines()

    def stop(self) -> None:
        self.child.kill()
        self.child.wait()
