"""Plays one round. In each turn, every client writes its pipeline before any reply is read."""

import contextlib
import itertools
import random
import signal
from collections import Counter

from . import users
from .comparison import Comparison, Diverged
from .connection import Connection
from .plan import Command, Exit, Round, Turn, wire_of
from .stage import Stage

# What a socket takes while nobody reads it.
SOCKET_ROOM = 30_000

Write = tuple[Connection, bytes]


class Play:
    """`run` raises `Mismatch`. `transcript` has what was compared, in that order."""

    def __init__(self, stage: Stage, round: Round) -> None:
        self.stage, self.round = stage, round
        self.chance = random.Random(round.seed)
        self.transcript: list[str] = []
        self.counts: Counter[str] = Counter()
        self._pairs: dict[int, tuple[Comparison, Comparison]] = {}
        self._leavers: dict[int, Connection] = {}

    def run(self) -> None:
        self.stage.clear()
        with contextlib.ExitStack() as self._cleanup:
            for index, conversation in enumerate(self.round.conversations):
                self._pairs[index] = self._connect(conversation.name), self._connect(conversation.name + "'")
                self._sign_in(index)
            all_turns = itertools.zip_longest(*(each.turns for each in self.round.conversations))
            for number, turns in enumerate(all_turns):
                self._take_turn(number, {index: turns[index] for index in self._pairs if turns[index]})

    def _connect(self, label: str) -> Comparison:
        comparison = Comparison(self.stage, label, self.transcript, self.counts)
        self._cleanup.callback(comparison.close)
        return comparison

    def _sign_in(self, index: int) -> None:
        if self.stage.setup.default_has_password:
            turn = Turn(partner=(Command((b"AUTH", users.passwords("default")[0].encode())),))
            self._pairs[index][1].ours.write(turn.partner[0].wire)
            self._check(index, turn)

    def _take_turn(self, number: int, turns: dict[int, Turn]) -> None:
        self.transcript.append(f"-- turn {number}")
        writes = self._arrivals(number)
        for index, turn in turns.items():
            main, partner = self._pairs[index]
            writes.append((main.ours, wire_of(turn.main) + (turn.half_close or b"")))
            writes.append((partner.ours, wire_of(turn.partner)))

        # A proxy that was stopped meanwhile finds everything at once, however the machine schedules us.
        together = self.chance.random() < 0.5 and all(len(data) < SOCKET_ROOM for _, data in writes)
        if together:
            self.stage.proxy.signal(signal.SIGSTOP)
        try:
            self._write_in_pieces(writes)
            self._departures(number, turns)
        finally:
            if together:
                self.stage.proxy.thaw()
        for index, turn in turns.items():
            self._check(index, turn)

    def _write_in_pieces(self, writes: list[Write]) -> None:
        while writes:
            connection, data = writes.pop(self.chance.randrange(len(writes)))
            cut = self.chance.randint(0, len(data)) if self.chance.random() < 0.4 else len(data)
            connection.write(data[:cut])
            if data[cut:]:
                writes.append((connection, data[cut:]))

    def _arrivals(self, number: int) -> list[Write]:
        writes = []
        for index, leaver in enumerate(self.round.leavers):
            if leaver.arrives == number:
                self._leavers[index] = Connection(self.stage.proxy.port, self.stage.patience)
                self._cleanup.callback(self._leavers[index].close)
                writes.append((self._leavers[index], leaver.wire))
                sent = "; ".join(map(str, leaver.commands))
                self.transcript.append(f"another client sends {len(leaver.wire)} bytes of: {sent}")
        return writes

    def _departures(self, number: int, turns: dict[int, Turn]) -> None:
        for index, turn in turns.items():
            if turn.half_close is not None:
                main = self._pairs[index][0]
                main.ours.half_close()
                main.is_half_closed = True
                self.transcript.append(f"{main.label} half-closes after this turn and {turn.half_close!r}")
        for index, connection in self._leavers.items():
            leaver = self.round.leavers[index]
            if leaver.leaves == number:
                exits = {Exit.CLOSE: connection.close, Exit.HALF_CLOSE: connection.half_close}
                exits.get(leaver.exit, connection.reset)()
                self.transcript.append(f"the other client of turn {leaver.arrives} {leaver.exit.value}")
                self.counts["clients that left"] += 1

    def _check(self, index: int, turn: Turn) -> None:
        main, partner = self._pairs[index]
        try:
            for command in turn.partner:
                partner.check(command)
            for command in turn.main:
                main.check(command)
            if turn.half_close is not None:
                main.check_end()
            main.check_messages()
        except Diverged:
            for comparison in self._pairs.pop(index):
                comparison.close()
            self.counts["conversations cut short"] += 1
