"""A subscriber to a channel, a pattern and a shard channel, which in RESP3 keeps signing in."""

import time
from typing import Any

from harness import Error, slot_of, wait_for

from . import users
from .actor import Actor
from .faults import BUSY_SLOTS
from .feed import Feed, Publication

# By the kind of message: how to subscribe, what to append to the channel's name for that, and how to publish.
KINDS = {
    b"message": ("SUBSCRIBE", b"", "PUBLISH"),
    b"pmessage": ("PSUBSCRIBE", b"*", "PUBLISH"),
    b"smessage": ("SSUBSCRIBE", b"", "SPUBLISH"),
}


class Subscriber(Actor):
    def prepare(self) -> None:
        self.listener = self.connect()
        self.listener.ok("AUTH", *users.any_credentials(self.chance))
        self.feeds = {kind: self._subscribe(kind) for kind in KINDS}

    def _subscribe(self, kind: bytes) -> Feed:
        channel = self.new_name(self.chance.choice(BUSY_SLOTS)) + b":" + kind
        command, suffix, _ = KINDS[kind]
        self.listener.ok(command, channel + suffix)

        def is_disturbed(start: float, end: float) -> bool:
            has_moved = kind == b"smessage" and self.faults.is_handed_over(slot_of(channel), start, end)
            return has_moved or bool(self.faults.outages_during(start, end))

        def is_node_failing(start: float, end: float) -> bool:
            return any(outage.slots_at_risk for outage in self.faults.outages_during(start, end))

        return Feed(channel, is_disturbed, is_node_failing)

    def act(self) -> None:
        start = time.monotonic()
        signs_in = self.protocol == 3 and self.chance.random() < 0.3
        if signs_in:
            self.listener.send("AUTH", *users.any_credentials(self.chance))
        for kind in self.chance.sample(list(KINDS), len(KINDS)):
            self._publish(kind)
        if signs_in:
            self._expect(["OK"], "AUTH", start)
            self.counts["sign-ins while subscribed"] += 1
        self.listener.send("PING")
        self._expect(["PONG", [b"pong", b""]], "PING", start)
        time.sleep(0.01)

    def conclude(self) -> None:
        """Every subscription is alive at the end, which also brings the last gaps to judgement."""
        published = [(feed, len(feed.publications)) for feed in self.feeds.values()]

        def all_hear() -> bool:
            self.act()
            return all(feed.newest >= count for feed, count in published)

        wait_for(all_hear, "every subscription to be restored")
        for feed in self.feeds.values():
            self.counts += feed.counts

    def _publish(self, kind: bytes) -> None:
        feed, verb, start = self.feeds[kind], KINDS[kind][2], time.monotonic()
        messages = feed.next_messages(self.chance.randint(1, 8))
        for reply in self.client.pipeline((verb, feed.channel, message) for message in messages):
            self.check_error(verb, reply, start)
            assert isinstance(reply, (int, Error)), f"{verb} got another's reply: {reply!r:.200}"
            feed.publications.append(Publication(start, time.monotonic(), reply))

    def _expect(self, replies: list[Any], command: str, start: float) -> None:
        """Hears the messages that come before the reply to `command`."""
        while True:
            reply = self.listener.read()
            words = reply[1] if isinstance(reply, tuple) and reply[0] == "push" else reply
            if not isinstance(words, list) or words[0] not in KINDS:
                break
            feed = self.feeds[words[0]]
            assert words[-2] == feed.channel, f"a foreign message: {words!r:.200} for {feed.channel!r}"
            feed.hear(words[-1])
        self.check_error(command, reply, start)
        assert isinstance(reply, Error) or reply in replies, f"{command} of a subscriber got {reply!r:.200}"
