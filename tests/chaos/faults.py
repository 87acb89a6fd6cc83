"""The faults, and the record of when each one excuses an error or a loss."""

import contextlib
import math
import random
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from harness import SLOTS, Cluster, Node

# The clients keep to a few slots, so that every move and every failure hits them.
BUSY_SLOTS = range(100, SLOTS, 350)


@dataclass
class Outage:
    """Any request in flight may get an error. Writes to `slots_at_risk` may be lost."""

    slots_at_risk: set[int]
    start: float
    end: float = math.inf


class Faults:
    """Each fault leaves the cluster whole again."""

    def __init__(self, cluster: Cluster, chance: random.Random) -> None:
        self.cluster, self.chance = cluster, chance
        self._outages: list[Outage] = []
        self._handovers: list[Outage] = []
        self.kinds: dict[str, Callable[[Node], None]] = {
            fault.__name__: fault
            for fault in (self.reshard, self.failover, self.pause, self.cut, self.crash, self.hang)
        }

    def outages_during(self, start: float, end: float) -> list[Outage]:
        return [outage for outage in self._outages if outage.start <= end and start <= outage.end]

    def is_handed_over(self, slot: int, start: float, end: float) -> bool:
        """A planned change of owner excuses only missed or late messages of a shard channel."""
        return any(slot in h.slots_at_risk and h.start <= end and start <= h.end for h in self._handovers)

    @contextlib.contextmanager
    def _handover(self, slots: Iterable[int]) -> Iterator[None]:
        handover = Outage(set(slots), time.monotonic())
        self._handovers.append(handover)
        yield
        handover.end = time.monotonic()

    @contextlib.contextmanager
    def _outage(self, losing: Node | None = None) -> Iterator[None]:
        outage = Outage(set(self.cluster.slots(losing)) if losing else set(), time.monotonic())
        self._outages.append(outage)
        if losing:
            self.cluster.await_replica(losing)  # So all that was acknowledged before the outage must last.
        yield
        outage.end = time.monotonic()

    def reshard(self, target: Node) -> None:
        """Moves busy slots key by key, so that they stay half moved for a while."""
        for slot in self.chance.sample(BUSY_SLOTS, 6):
            if self.cluster.owner[slot] is not target:
                self.cluster.open_move(slot, target)
                for _ in range(10):
                    self.cluster.move_keys(slot, target, 2)
                    time.sleep(0.01)
                with self._handover([slot]):
                    self.cluster.close_move(slot, target)

    def failover(self, primary: Node) -> None:
        with self._handover(self.cluster.slots(primary)):
            self.cluster.fail_over(primary)

    def pause(self, primary: Node) -> None:
        """Too short for an election or a timeout."""
        primary.freeze()
        time.sleep(self.chance.uniform(0.1, 0.6))
        primary.thaw()

    def cut(self, primary: Node) -> None:
        """The node drops the proxy's links."""
        with self._outage():
            primary.admin.ok("CLIENT", "KILL", "TYPE", "normal")
            primary.admin.ok("CLIENT", "KILL", "TYPE", "pubsub")
            time.sleep(0.5)  # The proxy cannot know at once.

    def crash(self, primary: Node) -> None:
        with self._outage(losing=primary):
            self.cluster.rejoin(primary, self.cluster.fail_over(primary, crash=True))

    def hang(self, primary: Node) -> None:
        """Frozen until it is replaced. On waking, it acknowledges writes that it then throws away."""
        with self._outage(losing=primary):
            primary.freeze()
            self.cluster.rejoin(primary, self.cluster.await_takeover(primary))
