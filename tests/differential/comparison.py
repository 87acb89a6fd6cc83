"""Holds one connection to respan to its twin on the plain server.

respan has been sent a whole pipeline. Its replies are read one command at a time, and only then is the twin
asked, so that a command which a limit refused can be kept from the twin too.
"""

import itertools
import re
from collections import Counter

from . import differences
from .connection import CLOSED, GARBAGE, SILENCE, Connection, parse
from .plan import Command, abridge
from .reference import FENCE, Reference
from .stage import Stage

BLOCKING = ("BLPOP", "BRPOP", "BLMOVE", "BLMPOP", "BZPOPMIN", "XREAD")
NIL = (b"*-1\r\n", b"$-1\r\n", b"_\r\n")


class Mismatch(Exception):
    """`kind` is the same for two mismatches that probably have one cause."""

    def __init__(self, what: str, ours: bytes, theirs: bytes) -> None:
        sides = f"    respan:     {abridge(ours, 400)}\n    one server: {abridge(theirs, 400)}"
        super().__init__(f"{what}\n{sides}")
        gist = (re.sub(rb"[\d\r\n].*", b"", reply[:12], flags=re.S) for reply in (ours, theirs))
        self.kind = (what.split()[0].upper().rstrip(","), *gist)


class Diverged(Exception):
    """A limit or a split has had its documented effect, and what the client's keys now hold is unknown."""


class Comparison:
    def __init__(self, stage: Stage, label: str, transcript: list[str], counts: Counter[str]) -> None:
        self.stage, self.label, self.transcript, self.counts = stage, label, transcript, counts
        self.limits = stage.setup.limits
        self.ours = Connection(stage.proxy.port, stage.patience)
        self.theirs = Reference(stage.server.port, stage.patience)
        self.has_ended = self.is_half_closed = False
        self._refusal_is_due = self._watch_is_lost = False

    def close(self) -> None:
        self.ours.close()
        self.theirs.close()

    def check(self, command: Command) -> None:
        if self.has_ended:
            return
        first = self.ours.reply()
        self.transcript.append(f"{self.label}> {command}  ->  {abridge(first, 70)}")
        self._allow_for_closing(first)
        if self._allow_for_refusal(command, first) or self._allow_for_lost_watch(command, first):
            return
        theirs = self._ask_twin(command, first)
        if first == CLOSED and self.is_half_closed and command.name in BLOCKING and theirs[0] in NIL:
            self.has_ended = True  # One server, too, drops a client that half-closes while it is blocked.
            return
        ours = [first]
        while len(ours) < len(theirs) and not ours[-1].startswith((b"-", CLOSED, SILENCE, GARBAGE)):
            ours.append(self.ours.reply())
        self.has_ended = theirs[-1] == CLOSED
        if not self.has_ended:
            self._allow_for_closing(ours[-1])
        if not self._is_acceptable(command, ours, theirs):
            raise Mismatch(f"{command}, from {self.label}", b"".join(ours), b"".join(theirs))
        self.counts["replies compared"] += 1

    def check_end(self) -> None:
        if not self.has_ended and (extra := self.ours.reply()) != CLOSED:
            self._allow_for_closing(extra)
            raise Mismatch(f"the half-close of {self.label}", extra, CLOSED)
        self.has_ended = True

    def check_messages(self) -> None:
        """Each subscription's messages come in order. Different ones may lie on different nodes."""
        if self.has_ended:
            return
        self.theirs.collect_messages()
        interruption = b""
        while len(self.ours.messages) < len(self.theirs.messages) and not interruption:
            interruption = self.ours.read()
        self._allow_for_closing(interruption)
        ours, theirs = (sorted(side.messages, key=_subscription) for side in (self.ours, self.theirs))
        if ours != theirs:
            same = next(n for n, (a, b) in enumerate(itertools.zip_longest(ours, theirs)) if a != b)
            rest = b"".join(ours[same:]) + interruption
            raise Mismatch(f"messages to {self.label}", rest, b"".join(theirs[same:]))
        self.counts["messages compared"] += len(ours)
        self.ours.messages.clear()
        self.theirs.messages.clear()

    def _ask_twin(self, command: Command, ours: bytes) -> list[bytes]:
        try:
            return self.theirs.ask(command)
        except TimeoutError:
            raise Mismatch(f"{command}, from {self.label}", ours, SILENCE) from None

    def _is_acceptable(self, command: Command, ours: list[bytes], theirs: list[bytes]) -> bool:
        was_due = self._refusal_is_due
        self._refusal_is_due &= self.theirs.in_transaction
        if differences.are_alike(command, ours, theirs):
            return True
        if differences.is_put_off(ours[0], theirs[0]):
            self._refusal_is_due = True
            return True
        if was_due and differences.is_late_refusal(ours[0], theirs[0]):
            return True
        is_split = self.stage.setup.splits_transactions
        if was_due and is_split and differences.is_failed_part(ours[0], theirs[0]):
            raise Diverged
        if differences.is_forgotten_script(ours[0], self.limits):
            self.counts["limit: script_cache"] += 1
            raise Diverged
        return ours[0].startswith(b"-") and self._meets_limit(ours[0], differences.DROPPING_LIMITS)

    def _allow_for_refusal(self, command: Command, ours: bytes) -> bool:
        if not ours.startswith(b"-"):
            return False
        if command.name.startswith("EVALSHA") and differences.is_forgotten_script(ours, self.limits):
            self.counts["limit: script_cache"] += 1
            return True
        if not self._meets_limit(ours, differences.REFUSING_LIMITS):
            return False
        if self.theirs.in_transaction:
            self.theirs.ask(Command((b"DISCARD",)) if command.name == "EXEC" else FENCE)
        self._watch_is_lost |= command.name == "WATCH"
        return True

    def _allow_for_lost_watch(self, command: Command, ours: bytes) -> bool:
        """docs/commands.md: "EXEC aborts if a watch could not be kept", as when a limit refused it."""
        if command.name != "EXEC" or not self.theirs.in_transaction:
            return False
        was_lost, self._watch_is_lost = self._watch_is_lost, False
        if was_lost and ours in NIL:
            self.theirs.ask(Command((b"DISCARD",)))
        return was_lost and ours in NIL

    def _allow_for_closing(self, ours: bytes) -> None:
        if ours.startswith((b"-OOM", b"-ERR Protocol error")):
            reasons = [ours]
        elif ours == CLOSED and self.limits:
            log = self.stage.proxy.log().splitlines()
            reasons = [line.encode() for line in log if self.ours.address in line]
        else:
            return
        if any(self._meets_limit(reason, differences.CLOSING_LIMITS) for reason in reasons):
            raise Diverged

    def _meets_limit(self, text: bytes, candidates: tuple[str, ...]) -> bool:
        limit = differences.limit_named(text, candidates, self.limits)
        if limit:
            self.counts[f"limit: {limit}"] += 1
        return bool(limit)


def _subscription(message: bytes) -> list[bytes]:
    value = parse(message)
    return list(value[1] if isinstance(value, tuple) else value)[:-1]
