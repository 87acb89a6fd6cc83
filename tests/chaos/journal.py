"""Judges what one client was told about one list against what the list holds in the end. No I/O."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from harness import Error, slot_of

UNKNOWN_OUTCOME = "may have been applied"


@dataclass
class Step:
    """An RPUSH of the entry `number`, or with `is_read` an LINDEX -1 that was sent right after it."""

    number: int
    is_read: bool
    slot: int
    reply: Any = None
    at_risk: bool = False  # Its node failed before the replica was known to have it.


@dataclass
class Journal:
    """A list that only one client appends to. Each entry names its key and has a rising number."""

    key: bytes
    steps: list[Step] = field(default_factory=list)
    written: int = 0

    def write(self) -> tuple[Step, tuple[Any, ...]]:
        self.written += 1
        self.steps.append(Step(self.written, False, slot_of(self.key)))
        return self.steps[-1], ("RPUSH", self.key, b"%s=%d" % (self.key, self.written))

    def read(self) -> tuple[Step, tuple[Any, ...]]:
        self.steps.append(Step(self.written, True, slot_of(self.key)))
        return self.steps[-1], ("LINDEX", self.key, -1)

    def _number(self, entry: Any) -> int:
        if entry in (None, ("_", b"")):
            return 0
        ours = isinstance(entry, bytes) and entry.startswith(self.key + b"=")
        assert ours, f"a reply to the wrong request: {entry!r:.200} for {self.key!r}"
        return int(entry[len(self.key) + 1 :])

    def judge(self, entries: list[Any]) -> Counter[str]:
        """Fails on a broken promise. Otherwise it counts the outcomes."""
        numbers = [self._number(entry) for entry in entries]
        position = {number: index for index, number in enumerate(numbers, 1)}
        assert len(position) == len(numbers), f"a write was applied twice: {self.key!r} holds {numbers}"
        assert numbers == sorted(numbers), f"writes were applied out of order: {self.key!r} holds {numbers}"

        outcomes: Counter[str] = Counter()
        newest = 0
        for step in self.steps:
            if step.is_read:
                outcomes[self._judge_read(step, newest)] += 1
            else:
                outcomes[self._judge_write(step, position.get(step.number))] += 1
                if step.number in position and not isinstance(step.reply, Error):
                    newest = step.number
        return outcomes

    def _judge_read(self, step: Step, newest: int) -> str:
        if isinstance(step.reply, Error):
            return "reads refused"
        seen = self._number(step.reply)
        assert newest <= seen <= step.number, f"a read out of order: {step} after write {newest}"
        return "reads answered"

    def _judge_write(self, step: Step, position: int | None) -> str:
        if isinstance(step.reply, Error):
            if UNKNOWN_OUTCOME in step.reply:
                return f"writes of unknown outcome, {'applied' if position else 'not applied'}"
            assert not position, f"a refused write was applied: {step} of {self.key!r}"
            return "writes refused"
        if not position:
            assert step.at_risk, f"an acknowledged write was lost: {step} of {self.key!r}"
            return "writes lost with their node"
        assert step.reply == position, f"a reply to the wrong request: {step} is at {position}"
        return "writes acknowledged"
