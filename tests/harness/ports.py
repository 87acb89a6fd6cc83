"""Loopback ports that no other run of the harness on this machine will take."""

import random
import socket

HOST = "127.0.0.1"

# Below the kernel's ephemeral range, so that no outgoing connection takes the port of a stopped node.
CANDIDATES = range(8200, 12000)


class Reservation:
    """Holds `port`, also while nothing listens on it, until `stop` or the end of this process.

    The lock is an abstract Unix socket, which leaves no file behind. `preferred` is tried first.
    """

    def __init__(self, preferred: int | None = None) -> None:
        candidates = random.SystemRandom().sample(CANDIDATES, 200)
        for self.port in [preferred, *candidates] if preferred else candidates:
            self._lock = socket.socket(socket.AF_UNIX)
            try:
                self._lock.bind(f"\0respan-port-{self.port}")
                socket.create_server((HOST, self.port)).close()
                return
            except OSError:
                self._lock.close()
        raise OSError(f"found no free port from {CANDIDATES.start} to {CANDIDATES.stop}")

    def stop(self) -> None:
        self._lock.close()
