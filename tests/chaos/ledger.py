"""Judges what was pushed to some queues against what was popped and what is left. No I/O."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from harness import NIL_ARRAY, Error

from .journal import UNKNOWN_OUTCOME


def queue_of(element: bytes) -> bytes:
    return element.rpartition(b"=")[0]


@dataclass
class Ledger:
    """Each element names its queue, and is pushed once."""

    pushes: dict[bytes, Any] = field(default_factory=dict)  # The reply, by element.
    delivered: list[bytes] = field(default_factory=list)
    doubts: list[Collection[bytes]] = field(default_factory=list)  # The keys of each pop of unknown outcome.

    def push(self, key: bytes) -> bytes:
        element = b"%s=%d" % (key, len(self.pushes))
        self.pushes[element] = None
        return element

    def popped(self, keys: Collection[bytes], reply: Any) -> None:
        if isinstance(reply, Error):
            if UNKNOWN_OUTCOME in reply:
                self.doubts.append(keys)
        elif reply not in (NIL_ARRAY, ("_", b"")):
            is_pair = isinstance(reply, list) and len(reply) == 2 and isinstance(reply[1], bytes)
            fits = is_pair and reply[0] in keys and reply[0] == queue_of(reply[1])
            assert fits, f"a reply to the wrong request: {reply!r:.200} for a pop of {keys}"
            self.delivered.append(reply[1])

    def lost(self, left: list[bytes], at_risk: Collection[bytes]) -> list[bytes]:
        """The elements that are gone with no excuse. The queues `at_risk` were on a node that failed."""
        found = {*self.delivered, *left}
        acknowledged = [element for element, reply in self.pushes.items() if not isinstance(reply, Error)]
        missing = [e for e in acknowledged if e not in found and queue_of(e) not in at_risk]
        taken: dict[int, bytes] = {}

        def excuse(element: bytes, tried: set[int]) -> bool:
            """Each doubt explains one element of its keys, and gives it up if another doubt can take that."""
            for index, keys in enumerate(self.doubts):
                if index not in tried and queue_of(element) in keys:
                    tried.add(index)
                    if index not in taken or excuse(taken[index], tried):
                        taken[index] = element
                        return True
            return False

        return [element for element in missing if not excuse(element, set())]

    def judge(self, left: list[bytes], at_risk: Collection[bytes] = ()) -> Counter[str]:
        """Fails on a broken promise. Otherwise it counts the outcomes."""
        found = Counter(self.delivered + left)
        for element, times in found.items():
            assert element in self.pushes, f"an element that nobody pushed: {element!r}"
            # A pop that died with its node is undone.
            assert times == 1 or queue_of(element) in at_risk, f"an element was doubled: {element!r}"
            reply = self.pushes[element]
            refused = isinstance(reply, Error) and UNKNOWN_OUTCOME not in reply
            assert not refused, f"a refused push was applied: {element!r} got {reply}"
        lost = self.lost(left, at_risk)
        assert not lost, f"elements were lost: {lost}, with {len(self.doubts)} pops of unknown outcome"
        gone = [e for e, reply in self.pushes.items() if e not in found and not isinstance(reply, Error)]
        return +Counter(
            {
                "elements delivered": len(self.delivered),
                "elements left": len(left),
                "elements gone with a node or a pop of unknown outcome": len(gone),
                "elements back after their node failed": found.total() - len(found),
            }
        )
