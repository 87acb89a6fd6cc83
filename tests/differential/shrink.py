"""Takes out of a round whatever its failure does not need. No I/O."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from .plan import Command, Round, Turn

# A conversation, a leaver, or one command of either, by its indexes.
Part = tuple[object, ...]


def _parts(round: Round, level: int) -> list[Part]:
    if level == 0:
        whole: list[Part] = [("leaver", n) for n in range(len(round.leavers))]
        return whole + [("conversation", n) for n in range(len(round.conversations))]
    parts: list[Part] = []
    for n, conversation in enumerate(round.conversations):
        for t, turn in enumerate(conversation.turns):
            parts += [("partner", n, t, c) for c in range(len(turn.partner))]
            parts += [("main", n, t, c) for c in range(len(turn.main))]
            parts += [("half-close", n, t)] * (turn.half_close is not None)
    for n, leaver in enumerate(round.leavers):
        parts += [("left", n, c) for c in range(len(leaver.commands))]
    return parts


def _without(round: Round, gone: set[Part]) -> Round:
    def kept(commands: tuple[Command, ...], *place: object) -> tuple[Command, ...]:
        return tuple(command for c, command in enumerate(commands) if (*place, c) not in gone)

    def turns(n: int) -> Iterator[Turn]:
        for t, turn in enumerate(round.conversations[n].turns):
            half_close = None if ("half-close", n, t) in gone else turn.half_close
            yield Turn(kept(turn.main, "main", n, t), kept(turn.partner, "partner", n, t), half_close)

    conversations = tuple(
        replace(conversation, turns=tuple(turns(n)))
        for n, conversation in enumerate(round.conversations)
        if ("conversation", n) not in gone
    )
    leavers = tuple(
        replace(leaver, commands=kept(leaver.commands, "left", n))
        for n, leaver in enumerate(round.leavers)
        if ("leaver", n) not in gone
    )
    return Round(round.seed, conversations, leavers)


def shrink(round: Round, still_fails: Callable[[Round], bool], seconds: float) -> None:
    """Offers ever smaller rounds to `still_fails`: without whole clients, then without runs of commands."""
    deadline = time.monotonic() + seconds
    for level in (0, 1):
        size = max(len(_parts(round, level)) // 2, 1)
        while size:
            end = len(_parts(round, level))
            while end > 0 and time.monotonic() < deadline:
                smaller = _without(round, set(_parts(round, level)[max(end - size, 0) : end]))
                if still_fails(smaller):
                    round = smaller
                end -= size
            size = (size + 1) // 2 if size > 1 else 0
