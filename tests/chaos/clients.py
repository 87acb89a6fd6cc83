"""The clients that scan, and that write and read lists."""

import time
from collections.abc import Iterable
from typing import Any

from harness import Error, Iteration, key_in_slot

from .actor import Actor
from .faults import BUSY_SLOTS
from .journal import Journal, Step


def constants() -> dict[bytes, bytes]:
    """Keys that never change. Each value repeats its key, to a length of up to some 40 KiB."""
    keys = [key_in_slot(slot) + b"constant:%d" % n for slot in BUSY_SLOTS for n in range(10)]
    return {key: key * (2000 if index % 97 == 0 else 1 + index % 7) for index, key in enumerate(keys)}


CONSTANTS = constants()


class Scanner(Actor):
    def act(self) -> None:
        iteration = Iteration(self.client, "MATCH", "*constant:*", "COUNT", 10)
        while not iteration.step(patient=True).done:
            time.sleep(0.05)  # Slowly, so that most iterations span a fault.
        iteration.verify(CONSTANTS, repeats=float("inf"))
        self.counts["full scans"] += 1


class Writer(Actor):
    """Fills a few journals with pipelines of writes and reads, judges them, and starts new ones."""

    def act(self) -> None:
        slots = self.chance.sample(BUSY_SLOTS, 6)
        journals = [Journal(self.new_name(slot)) for slot in slots]
        for _ in range(30):
            self._run_pipeline(journals)
        for journal in journals:
            self.counts += journal.judge(self.insist("LRANGE", journal.key, 0, -1))
        self.client("DEL", *(journal.key for journal in journals))

    def _request(self, journal: Journal) -> tuple[Any, tuple[Any, ...]]:
        """A step of the journal or else the expected reply, and the command."""
        roll = self.chance.random()
        if roll < 0.8:
            return journal.write() if roll < 0.55 else journal.read()
        keys = self.chance.sample(list(CONSTANTS), self.chance.randint(1, 6))
        if roll < 0.85:
            return keys[0], ("ECHO", keys[0])
        return [CONSTANTS[key] for key in keys], ("MGET", *keys)

    def _run_pipeline(self, journals: list[Journal]) -> None:
        requests = [self._request(self.chance.choice(journals)) for _ in range(self.chance.randint(1, 60))]
        start = time.monotonic()
        replies = self.client.pipeline(command for _, command in requests)
        self._check(zip(requests, replies), start)

    def _check(self, exchanges: Iterable[Any], start: float) -> None:
        outages = self.faults.outages_during(start, time.monotonic())
        for (expected, command), reply in exchanges:
            self.check_error(command, reply, start)
            if isinstance(expected, Step):
                expected.reply = reply
                expected.at_risk = any(expected.slot in outage.slots_at_risk for outage in outages)
            elif isinstance(reply, Error):
                self.counts["reads refused"] += 1
            else:
                assert reply == expected, f"a reply to the wrong request: {command} answered {reply!r:.200}"
                self.counts["reads answered"] += 1
