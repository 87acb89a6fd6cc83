"""A producer and its consumers, which block on one slot or across slots, and may leave while they do."""

import socket
import time
from dataclasses import dataclass

from harness import Client, Error, slot_of, wait_for

from .actor import Actor
from .faults import BUSY_SLOTS
from .ledger import Ledger

CONSUMERS = 3
PUT_BACK_SECONDS = 15


@dataclass
class Pop:
    client: Client
    keys: list[bytes]
    stays: bool = True


class QueueUser(Actor):
    def prepare(self) -> None:
        self.consumers = [self.connect() for _ in range(CONSUMERS)]

    def act(self) -> None:
        self.ledger, start = Ledger(), time.monotonic()
        self.groups = [[self.new_name(slot) for _ in range(2)] for slot in self.chance.sample(BUSY_SLOTS, 3)]
        self.keys = [key for group in self.groups for key in group]
        self.unanswered: list[list[bytes]] = []
        # One server, too, loses what it has sent to a client that closes unread. So most rounds have none.
        self.has_closers = self.chance.random() < 0.25
        for _ in range(8):
            self._exchange()
        self._judge(start)
        self.client("DEL", *self.keys)

    def _exchange(self) -> None:
        """The pushes race with the pops, and with their clients' leaving."""
        start = time.monotonic()
        pops = [self._start_pop(consumer) for consumer in self.consumers]
        keys = self.chance.choices(self.keys, k=self.chance.randint(1, CONSUMERS + 1))
        elements = [self.ledger.push(key) for key in keys]
        time.sleep(self.chance.choice([0, 0, 0.005, 0.02]))
        for key, element in zip(keys, elements):
            self.client.send("RPUSH", key, element)
        for pop in pops:
            if not pop.stays:
                pop.client.socket.shutdown(socket.SHUT_WR)
        for element in elements:
            reply = self.ledger.pushes[element] = self.client.read()
            self.check_error("RPUSH", reply, start)
            assert isinstance(reply, (int, Error)), f"RPUSH got another's reply: {reply!r:.200}"
        for pop in pops:
            self._finish_pop(pop, start)

    def _start_pop(self, consumer: Client) -> Pop:
        across_slots = self.chance.random() < 0.5
        keys = self.chance.sample(self.keys, 4) if across_slots else self.chance.choice(self.groups)
        pop = Pop(consumer, keys) if self.chance.random() < 0.7 else Pop(self.connect(), keys, stays=False)
        timeout = self.chance.choice([0.01, 0.05, 0.2]) if pop.stays else 0
        pop.client.send(self.chance.choice(["BLPOP", "BRPOP"]), *keys, timeout)
        if not pop.stays and self.has_closers and self.chance.random() < 0.5:
            pop.client.close()
            self.ledger.doubts.append(keys)
            self.counts["consumers that closed"] += 1
            return self._start_pop(consumer)
        return pop

    def _finish_pop(self, pop: Pop, start: float) -> None:
        if pop.stays or not pop.client.is_closed():
            reply = pop.client.read()
            self.check_error(("a pop of", pop.keys), reply, start)
            self.ledger.popped(pop.keys, reply)
        else:
            self.unanswered.append(pop.keys)
        if not pop.stays:
            pop.client.close()
            self.counts["consumers that half-closed"] += 1

    def _judge(self, start: float) -> None:
        left: list[bytes] = []
        at_risk: list[bytes] = []

        def is_settled() -> bool:
            """What was popped for a client that had left may still be on its way back."""
            left[:] = [element for key in self.keys for element in self.insist("LRANGE", key, 0, -1)]
            outages = self.faults.outages_during(start, min(time.monotonic(), ended + 1))
            at_risk[:] = [key for key in self.keys if any(slot_of(key) in o.slots_at_risk for o in outages)]
            if outages:  # Nobody was there to be told that the outcome is unknown.
                self.ledger.doubts += self.unanswered
                self.unanswered = []
            return not self.ledger.lost(left, at_risk)

        ended = time.monotonic()
        wait_for(lambda: is_settled() or time.monotonic() > ended + PUT_BACK_SECONDS, "the queues", 120)
        self.counts += self.ledger.judge(left, at_risk)
