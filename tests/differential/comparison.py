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

DISCARD, OK = Command((b"DISCARD",)), b"+OK\r\n"


class Mismatch(Exception):
    """`kind` is the same for two mismatches that probably have one cause."""

    def __init__(self, what: str, ours: bytes, theirs: bytes) -> None:
        sides = f"    respan:     {abridge(ours, 400)}\n    one server: {abridge(theirs, 400)}"
        super().__init__(f"{what}\n{sides}")
        gist = (re.sub(rb"[\d\r\n].*", b"", reply[:12], flags=re.S) for reply in (ours, theirs))
        self.kind = (what.split()[0].upper().rstrip(","), *gist)


class Diverged(Exception):
    """A documented difference has left the two sides in states that can no longer be compared."""


class Comparison:
    def __init__(self, stage: Stage, label: str, transcript: list[str], counts: Counter[str]) -> None:
        self.stage, self.label, self.transcript, self.counts = stage, label, transcript, counts
        self.limits = stage.setup.limits
        self.ours = Connection(stage.proxy.port, stage.patience)
        self.theirs = Reference(stage.server.port, stage.patience)
        self.has_ended = self.is_half_closed = False
        self._refusal_is_due = self._is_watching = self._watch_is_lost = False

    def close(self) -> None:
        self.ours.close()
        self.theirs.close()

    def check(self, command: Command) -> None:
        if self.has_ended:
            return
        first = self.ours.reply()
        self.transcript.append(f"{self.label}> {command}  ->  {abridge(first, 70)}")
        self._allow_for_closing(first)
        was_in_transaction = self.theirs.in_transaction
        if not self._allow_for_refusal(command, first) and not self._allow_for_lost_watch(command, first):
            self._compare(command, first)
        self._follow_watch(command, first, was_in_transaction)

    def _compare(self, command: Command, first: bytes) -> None:
        theirs = self._ask_twin(command, first)
        if first == CLOSED and self.is_half_closed and differences.has_blocked(command, theirs[0]):
            self.has_ended = True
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
        if differences.is_forbidden_watch(ours[0], theirs[0]):
            raise Diverged
        if was_due and differences.is_late_refusal(ours[0], theirs[0], self._is_watching):
            return True
        if was_due and differences.is_failed_part(ours[0], theirs[0], self.stage.setup.splits_transactions):
            raise Diverged
        if self.theirs.was_garbled and differences.is_unreadable_transaction(command, ours[0]):
            return True
        if differences.is_forgotten_script(ours[0], self.limits):
            self.counts["limit: script_cache"] += 1
            raise Diverged
        if command.name.endswith("PUBLISH") and ours[0].startswith(b":"):
            self._allow_for_closing(CLOSED)  # Of the subscriber, who then no longer counts.
        if not self._meets_limit(ours[0], differences.DROPPING_LIMITS):
            return False
        if command.name.startswith(("EVAL", "EXEC")):
            raise Diverged  # Only a reply tells respan that a node has taken a script.
        return True

    def _allow_for_refusal(self, command: Command, ours: bytes) -> bool:
        if not ours.startswith(b"-"):
            return False
        if command.name.startswith("EVALSHA") and differences.is_forgotten_script(ours, self.limits):
            self.counts["limit: script_cache"] += 1
            return True
        if not self._meets_limit(ours, differences.REFUSING_LIMITS):
            return False
        if self.theirs.in_transaction:
            self.theirs.ask(DISCARD if command.name == "EXEC" else FENCE)
        self._watch_is_lost |= command.name == "WATCH"
        return True

    def _allow_for_lost_watch(self, command: Command, ours: bytes) -> bool:
        """docs/commands.md: "EXEC aborts if a watch could not be kept"."""
        aborts = self._watch_is_lost and command.name == "EXEC" and ours in differences.NIL
        if aborts:
            self.theirs.ask(DISCARD)
            self._refusal_is_due = False
        return aborts

    def _follow_watch(self, command: Command, ours: bytes, was_in_transaction: bool) -> None:
        """A watch is lost if a limit refuses it, or if its client signs in again or chooses a protocol."""
        succeeded = not ours.startswith(b"-")
        has_left_transaction = was_in_transaction and not self.theirs.in_transaction
        if has_left_transaction or (command.name in ("UNWATCH", "RESET") and ours in (OK, b"+RESET\r\n")):
            self._is_watching = self._watch_is_lost = False
        elif command.name == "WATCH":
            self._is_watching |= succeeded
        elif command.name == "AUTH" or (command.name == "HELLO" and len(command.words) > 1):
            self._watch_is_lost |= succeeded and self._is_watching

    def _allow_for_closing(self, ours: bytes) -> None:
        if ours.startswith((b"-OOM", b"-ERR Protocol error")):
            reasons = [ours]
        elif ours == CLOSED and self.limits:
            # The log is rate-limited, so it need not have a line for this very client.
            reasons = self.stage.proxy.log().encode().splitlines()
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
