"""What all clients have in common. Each runs in a thread, and its `client` must last for the whole run."""

import random
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from typing import Any

from harness import Client, Error, Proxy, key_in_slot, wait_for

from .faults import Faults


class Actor(threading.Thread, ABC):
    def __init__(self, proxy: Proxy, protocol: int, faults: Faults, finished: threading.Event) -> None:
        super().__init__(daemon=True)
        self.proxy, self.protocol, self.faults, self.finished = proxy, protocol, faults, finished
        self.chance = random.Random(faults.chance.getrandbits(64))
        self.client = self.connect()
        self.counts: Counter[str] = Counter()
        self.failure: Exception | None = None
        self.prepare()

    def prepare(self) -> None:
        """Runs before the first fault."""

    @abstractmethod
    def act(self) -> None:
        """One round of work, checked to its end."""

    def conclude(self) -> None:
        """Runs after the last fault."""

    def run(self) -> None:
        try:
            while not self.finished.is_set():
                self.act()
            self.conclude()
        except Exception as failure:
            self.failure = failure
            self.finished.set()

    def connect(self) -> Client:
        client = Client(self.proxy.port)
        client.ok("HELLO", self.protocol)
        return client

    def new_name(self, slot: int) -> bytes:
        return key_in_slot(slot) + b"%x" % self.chance.getrandbits(64)

    def insist(self, *command: Any) -> Any:
        """The first reply that is no error, to a command that does no harm twice."""

        def answered() -> list[Any]:
            reply = self.client(*command)
            return [] if isinstance(reply, Error) else [reply]

        return wait_for(answered, f"an answer to {command[0]}", 60)[0]

    def check_error(self, command: object, reply: Any, start: float) -> None:
        """An error that the command did not ask for needs an outage since `start`."""
        if isinstance(reply, Error):
            outages = self.faults.outages_during(start, time.monotonic())
            assert outages, f"an error while no node was failing: {command} answered {reply}"
            assert not reply.startswith(("MOVED", "ASK")), f"a redirect reached a client: {reply}"
            assert not reply.startswith(("NOSCRIPT", "NOPERM", "WRONGPASS")), f"{command} answered {reply}"
