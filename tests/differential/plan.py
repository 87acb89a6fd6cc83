"""What the clients of one round will send. No I/O, and nothing here changes once it is made."""

import re
from dataclasses import dataclass
from enum import Enum

from harness import encode

PLAIN_WORD = re.compile(rb"[\w{}:.*$-]+")


def abridge(data: bytes, most: int = 160) -> str:
    shown = repr(data[:most])[1:]
    return shown if len(data) <= most else f"{shown}... ({len(data)} bytes)"


@dataclass(frozen=True)
class Command:
    words: tuple[bytes, ...]
    inline: bool = False

    @property
    def name(self) -> str:
        return self.words[0].upper().decode(errors="replace")

    @property
    def wire(self) -> bytes:
        return b" ".join(self.words) + b"\r\n" if self.inline else encode(self.words)

    def __str__(self) -> str:
        words = (w.decode() if PLAIN_WORD.fullmatch(w) and len(w) < 99 else abridge(w) for w in self.words)
        return " ".join(words) + ("  (inline)" if self.inline else "")


def wire_of(commands: tuple[Command, ...]) -> bytes:
    return b"".join(command.wire for command in commands)


@dataclass(frozen=True)
class Turn:
    """Two pipelines that are sent at once. They must give the replies that they give with `partner` first."""

    main: tuple[Command, ...] = ()
    partner: tuple[Command, ...] = ()
    # The start of a command, after which the main client shuts its sending side.
    half_close: bytes | None = None


@dataclass(frozen=True)
class Conversation:
    """A client, and a partner with every right, on keys, channels and scripts that nobody else uses."""

    name: str
    turns: tuple[Turn, ...]


class Exit(Enum):
    CLOSE = "closes"
    HALF_CLOSE = "half-closes"
    RESET = "resets"


@dataclass(frozen=True)
class Leaver:
    """A client that reads nothing. It sends `length` bytes in one turn, and goes in that or a later one."""

    commands: tuple[Command, ...]
    length: int
    exit: Exit
    arrives: int
    leaves: int

    @property
    def wire(self) -> bytes:
        return wire_of(self.commands)[: self.length]


@dataclass(frozen=True)
class Round:
    seed: int
    conversations: tuple[Conversation, ...]
    leavers: tuple[Leaver, ...]
