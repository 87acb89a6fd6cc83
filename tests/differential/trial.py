"""Plays the round of a seed, and turns a failure into a short conversation that shows it."""

from collections import Counter
from dataclasses import dataclass

from .comparison import Mismatch
from .composer import compose
from .plan import Round
from .play import Play
from .shrink import shrink
from .stage import Stage

SHOWN_LINES = 60
SHRINKING_PATIENCE = 1.0


@dataclass
class Failure:
    kind: object
    text: str


def _attempt(stage: Stage, round: Round, counts: Counter[str]) -> Failure | None:
    play, failure = Play(stage, round), None
    try:
        play.run()
    except Mismatch as mismatch:
        failure = Failure(mismatch.kind, f"The replies differ for {mismatch}")
    except OSError as error:
        failure = Failure(type(error), f"A connection failed: {error!r}")
    try:
        stage.proxy.check()
    except AssertionError as death:
        failure = Failure("death", str(death)[-6000:])
    counts += play.counts
    if failure:
        lines = play.transcript
        shown = [line for line, after in zip(lines, [*lines[1:], "--"]) if not line[:2] == after[:2] == "--"]
        failure.text = "\n".join([*shown[-SHOWN_LINES:], failure.text])
    return failure


def _shortest(stage: Stage, round: Round, failure: Failure, seconds: float) -> Failure:
    def still_fails(smaller: Round) -> bool:
        stage.restart_proxy()
        again = _attempt(stage, smaller, Counter())
        if again and again.kind == failure.kind:
            failure.text = again.text
        return bool(again and again.kind == failure.kind)

    patience, stage.patience = stage.patience, SHRINKING_PATIENCE
    shrink(round, still_fails, seconds)
    stage.patience = patience
    stage.restart_proxy()
    return failure


def try_seed(stage: Stage, seed: int, counts: Counter[str], shrink_seconds: float = 20) -> Failure | None:
    round = compose(seed, stage.setup)
    failure = _attempt(stage, round, counts)
    return _shortest(stage, round, failure, shrink_seconds) if failure else None


def report(setup_name: str, seed: int, failure: Failure) -> str:
    again = f"PYTHONPATH=tests python3 -m differential --setup {setup_name} --seed {seed} --rounds 1"
    return f"Seed {seed} failed. To play it again: {again}\n{failure.text}"
