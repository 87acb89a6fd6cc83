"""Clients that write their journals with scripts, some of which then fail with line ends in the error."""

import hashlib
import re
from collections.abc import Iterable
from typing import Any

from harness import Error

from .clients import Writer
from .journal import Journal, Step

# Given a second argument, it tells the list's length in an error that ends with that argument.
APPEND = """local length = redis.call('rpush', KEYS[1], ARGV[1])
if ARGV[2] then error('failed at ' .. length .. ARGV[2]) end
return length -- %d"""

# With the line ends left in, these read as further replies, or as the start of one.
ENDINGS = ["\r\n+OK", "\r\n:1\r\n-ERR forged", "\r\n$5\r\nforge\r\n+", "\r\n*9\r\n+", "\r\n$900\r\n", "\n."]


class Scripter(Writer):
    def act(self) -> None:
        """Each round has a new script, which at first only one node has."""
        self.script = APPEND % self.chance.getrandbits(64)
        self.insist("EVAL", self.script, 1, spare := self.new_name(0), "entry")
        self.client("DEL", spare)
        super().act()

    def _request(self, journal: Journal) -> tuple[Any, tuple[Any, ...]]:
        expected, command = super()._request(journal)
        if command[0] != "RPUSH":
            return expected, command
        _, key, entry = command
        by_hash = ("EVALSHA", hashlib.sha1(self.script.encode()).hexdigest())
        call = by_hash if self.chance.random() < 0.8 else ("EVAL", self.script)
        ending = [f" of {entry.decode()}{self.chance.choice(ENDINGS)}"] if self.chance.random() < 0.2 else []
        return expected, (*call, 1, key, entry, *ending)

    def _check(self, exchanges: Iterable[Any], start: float) -> None:
        super()._check([(request, self._length_in(reply, *request)) for request, reply in exchanges], start)

    def _length_in(self, reply: Any, expected: Any, command: tuple[Any, ...]) -> Any:
        """Turns a script's own error into the reply that the script would otherwise have given."""
        is_to_fail = isinstance(expected, Step) and len(command) == 6
        own = re.search(r"failed at (\d+)(.*)", reply, re.S) if isinstance(reply, Error) else None
        if not own:
            assert isinstance(reply, Error) or not is_to_fail, f"{command} did not fail: {reply!r:.200}"
            return reply
        is_whole = is_to_fail and own[2].startswith(re.sub("[\r\n]", " ", command[-1]))
        assert is_whole, f"an error that is cut short or another's: {command} answered {reply!r}"
        self.counts["script errors"] += 1
        return int(own[1])
