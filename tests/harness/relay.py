"""A slow or unreliable network in front of a node."""

import contextlib
import socket
import threading
import time

from .listener import Listener, hang_up
from .node import Node
from .ports import HOST


class Relay(Listener):
    """Forwards bytes, and holds each burst of requests for `delay` seconds."""

    def __init__(self, port: int, node: Node, delay: float) -> None:
        self.node, self.delay = node, delay
        super().__init__(port)

    def serve(self, connection: socket.socket) -> None:
        with socket.create_connection((HOST, self.node.port)) as upstream:
            upstream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            replies = threading.Thread(target=self._pump, args=(upstream, connection, False), daemon=True)
            replies.start()
            self._pump(connection, upstream, True)
            replies.join()

    def _pump(self, source: socket.socket, sink: socket.socket, delayed: bool) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                if delayed:
                    time.sleep(self.delay)
                sink.sendall(data)
        hang_up(sink)
