"""A server inside the test's own process, with a thread for each connection."""

import contextlib
import socket
import threading
from abc import ABC, abstractmethod

from .ports import HOST


def hang_up(connection: socket.socket) -> None:
    """Unlike `close`, this also wakes a thread that is blocked on the socket."""
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class Listener(ABC):
    def __init__(self, port: int) -> None:
        self.port = port
        self.address = f"{HOST}:{port}"
        self.accepted = 0
        self.connections: set[socket.socket] = set()
        self._socket = socket.create_server((HOST, port))
        threading.Thread(target=self._accept, daemon=True).start()

    @abstractmethod
    def serve(self, connection: socket.socket) -> None:
        """Runs in the connection's thread. The connection is closed afterwards."""

    def _accept(self) -> None:
        with contextlib.suppress(OSError), self._socket:
            while True:
                connection, _ = self._socket.accept()
                self.accepted += 1
                self.connections.add(connection)
                threading.Thread(target=self._run, args=(connection,), daemon=True).start()

    def _run(self, connection: socket.socket) -> None:
        with contextlib.suppress(OSError), connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve(connection)
        self.connections.discard(connection)

    def cut(self) -> None:
        """Drops every connection, and goes on accepting new ones."""
        for connection in list(self.connections):
            hang_up(connection)

    def stop(self) -> None:
        hang_up(self._socket)
        self.cut()
