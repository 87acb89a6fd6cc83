"""One iteration as a client sees it, and the promises that it must keep."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Self

from .client import Client, Error
from .waiting import wait_for

SAFE_INTEGER = 2**53


class Iteration:
    """`command` is what precedes the cursor, such as ("SSCAN", key). `client` may be replaced at any time."""

    def __init__(
        self, client: Client, *options: Any, cursor: bytes = b"0", command: Sequence[Any] = ("SCAN",)
    ) -> None:
        self.client, self.command, self.cursor, self.options = client, command, cursor, options
        self.seen: Counter[bytes] = Counter()
        self.calls = self.largest_page = 0
        self.done = False

    @property
    def repeats(self) -> int:
        return self.seen.total() - len(self.seen)

    def step(self, patient: bool = False) -> Self:
        """One page. A patient step meets an error by asking again with the same cursor."""
        request = (*self.command, self.cursor, *self.options)

        def page() -> Any:
            reply = self.client(*request)
            return None if isinstance(reply, Error) else reply

        self.take(wait_for(page, "a page") if patient else self.client.ok(*request))
        return self

    def take(self, reply: Any) -> None:
        self.cursor, keys = reply
        plain = self.cursor.isdigit() and b"%d" % int(self.cursor) == self.cursor
        assert plain and int(self.cursor) < SAFE_INTEGER, f"{self.cursor!r} is no plain integer below 2^53"
        self.seen.update(keys)
        self.calls += 1
        self.largest_page = max(self.largest_page, len(keys))
        self.done = self.cursor == b"0"

    def until(self, keys: int) -> Self:
        """Stops in mid-iteration, having seen at least so many keys."""
        while len(self.seen) < keys:
            self.step()
            assert not self.done, f"the iteration ended early, after {len(self.seen)} keys"
        return self

    def finish(self, patient: bool = False, most_calls: int = 200_000) -> Self:
        while not self.done:
            assert self.calls < most_calls, f"no end after {most_calls} calls"
            self.step(patient)
        return self

    def verify(self, keys: Iterable[bytes], repeats: float = 0) -> None:
        """Every key and no other, with at most `repeats` repeats for each key on average."""
        expected = set(keys)
        missed, invented = expected - self.seen.keys(), self.seen.keys() - expected
        assert not missed, f"missed {len(missed)} of {len(expected)} keys, such as {min(missed)!r}"
        assert not invented, f"returned {len(invented)} wrong keys, such as {min(invented)!r}"
        assert self.repeats <= repeats * len(expected), f"{self.repeats} repeats in {len(expected)} keys"
