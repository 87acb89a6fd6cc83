"""A node that misbehaves on request, in ways that a real one cannot be made to.

It stands in front of a real node, which answers all that is not scripted, one reply per request.

    fake.on("GET", b"garbage\\r\\n")                        # any GET
    fake.on("GET k", b"-TRYAGAIN later\\r\\n", times=2)     # by leading words, twice
    fake.on("GET", b"$10\\r\\nhalf", close=True)            # half a reply
    fake.on("GET", b"")                                   # no reply
    fake.on("INCR", lambda peer: peer.forward()[:0], close=True)   # applied, but never answered
"""

import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass

from .client import Client, read_value
from .listener import Listener
from .node import Node


@dataclass
class Peer:
    """What a scripted reply may use: the request, and the connections on both sides."""

    command: list[bytes]
    connection: socket.socket
    upstream: Client

    def forward(self) -> bytes:
        """Runs the request on the real node, and returns the bytes of its reply."""
        self.upstream.send(*self.command)
        return self.upstream.read_raw()


Reply = bytes | Callable[[Peer], bytes]


@dataclass
class _Rule:
    words: str
    reply: Reply
    times: float
    close: bool


def _begins_with(command: list[bytes], words: str) -> bool:
    prefix = words.lower().encode().split()
    return [word.lower() for word in command[: len(prefix)]] == prefix


class FakeNode(Listener):
    def __init__(self, port: int, node: Node) -> None:
        self.node = node
        self._received: list[list[bytes]] = []
        self._rules: list[_Rule] = []
        self._lock = threading.Lock()
        super().__init__(port)

    def on(self, words: str, reply: Reply, times: float = float("inf"), close: bool = False) -> None:
        """The oldest rule that matches wins. A function runs in the connection's thread, and may block."""
        with self._lock:
            self._rules.append(_Rule(words, reply, times, close))

    def behave(self) -> None:
        """Forgets all rules."""
        with self._lock:
            self._rules.clear()

    def received(self, words: str = "") -> list[list[bytes]]:
        """The requests so far that begin with `words`."""
        with self._lock:
            return [command for command in self._received if _begins_with(command, words)]

    def serve(self, connection: socket.socket) -> None:
        with Client(self.node.port) as upstream, connection.makefile("rb") as stream:
            while True:
                peer = Peer(read_value(stream), connection, upstream)
                rule = self._take_rule(peer.command)
                connection.sendall(rule.reply(peer) if callable(rule.reply) else rule.reply)
                if rule.close:
                    return

    def _take_rule(self, command: list[bytes]) -> _Rule:
        with self._lock:
            self._received.append(command)
            for rule in self._rules:
                if rule.times > 0 and _begins_with(command, rule.words):
                    rule.times -= 1
                    return rule
        return _Rule("", Peer.forward, 1, False)
