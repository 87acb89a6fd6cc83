"""Conversations that must go through the proxy as they go on one server."""

import shlex
from typing import Any

from .client import Client
from .node import Node
from .process import Process


def speaking(server: Process, protocol: int) -> Client:
    client = server.client()
    if protocol == 3:
        client.ok("HELLO", 3)
    return client


def _converse(client: Client, conversation: str) -> list[tuple[str, Any]]:
    heard = []
    for text in map(str.strip, conversation.split(";")):
        client.send(*(word.replace("\\n", "\n") for word in shlex.split(text.lstrip("~"))))
        reply = client.read() if text.startswith("~") else client.read_raw()
        heard.append((text, sorted(reply) if isinstance(reply, list) else reply))
    return heard


def assert_alike(proxy: Process, standalone: Process, protocol: int, conversation: str) -> None:
    """Commands are split by ";". Replies must match byte for byte, or after a "~" in any order."""
    ours, theirs = (_converse(speaking(server, protocol), conversation) for server in (proxy, standalone))
    differences = [
        f"{text} gave {got!r}, not {expected!r}"
        for (text, got), (_, expected) in zip(ours, theirs)
        if got != expected
    ]
    assert not differences, "\n".join(differences)


def blocked_clients(*nodes: Node) -> int:
    return sum(int(node.admin.info("clients")["blocked_clients"]) for node in nodes)
