"""Judges what a subscriber heard on one channel against what was published there. No I/O."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from harness import Error

from .journal import UNKNOWN_OUTCOME

# How long a message may be under way, and how long a lost subscription may take to come back.
TRANSIT_SECONDS, RESTORING_SECONDS = 1, 3


@dataclass
class Publication:
    sent: float
    answered: float
    reply: Any
    times_heard: int = 0


@dataclass
class Feed:
    """Each message names its channel and has a rising number. The two questions are about a span of time."""

    channel: bytes
    is_disturbed: Callable[[float, float], bool]
    is_node_failing: Callable[[float, float], bool]
    publications: list[Publication] = field(default_factory=list)
    newest: int = -1
    counts: Counter[str] = field(default_factory=Counter)

    def next_messages(self, count: int) -> list[bytes]:
        return [b"%s=%d" % (self.channel, len(self.publications) + n) for n in range(count)]

    def hear(self, message: bytes) -> None:
        """Fails on a broken promise. A message shows that those before it will not come."""
        channel, _, digits = message.rpartition(b"=")
        is_ours = channel == self.channel and int(digits) < len(self.publications)
        assert is_ours, f"a foreign message: {message!r:.200} on {self.channel!r}"
        number, publication = int(digits), self.publications[int(digits)]
        # A failing node may pass a message on so late that the subscriber has moved to a node that gets it.
        transit = publication.sent, publication.answered + TRANSIT_SECONDS
        publication.times_heard += 1
        assert publication.times_heard <= 1 + self.is_node_failing(*transit), f"{message!r} came twice"
        self.counts["messages heard"] += 1
        if isinstance(publication.reply, Error):
            assert UNKNOWN_OUTCOME in publication.reply, f"a refused message came: {message!r}, {publication}"
            return  # It has no place in the order.
        # When publishing passes to another node, its messages can overtake those that are still on the bus.
        if number <= self.newest and self.is_disturbed(*transit):
            self.counts["messages late in an outage or a handover"] += 1
            return
        assert number > self.newest, f"a message out of order: {message!r} after number {self.newest}"
        for skipped in range(self.newest + 1, number):
            self._miss(skipped)
        self.newest = number

    def _miss(self, number: int) -> None:
        missed = self.publications[number]
        if isinstance(missed.reply, Error):
            return
        last_known_good = self.publications[self.newest].sent if self.newest >= 0 else 0
        since = max(last_known_good, missed.sent - RESTORING_SECONDS)
        is_excused = self.is_disturbed(since, missed.answered + TRANSIT_SECONDS)
        assert is_excused, f"a message was missed: number {number} of {self.channel!r}, {missed}"
        self.counts["messages missed in an outage or a handover"] += 1
