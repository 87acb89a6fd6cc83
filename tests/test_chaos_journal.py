"""The judge of `make chaos` notices each broken promise."""

import pytest

from chaos.journal import Journal
from harness import Error

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]

UNKNOWN = Error("ERR the write may have been applied")


def judge(replies, kept, at_risk=False):
    """A reply in bytes is that of a read."""
    journal = Journal(b"k")
    for reply in replies:
        step, _ = journal.read() if isinstance(reply, bytes) else journal.write()
        step.reply, step.at_risk = reply, at_risk
    return journal.judge([b"k=%d" % number for number in kept])


def test_what_may_happen_is_counted():
    assert judge([1, UNKNOWN, b"k=2", UNKNOWN, Error("ERR down"), 3], [1, 2], at_risk=True) == {
        "writes acknowledged": 1,
        "writes of unknown outcome, applied": 1,
        "reads answered": 1,
        "writes of unknown outcome, not applied": 1,
        "writes refused": 1,
        "writes lost with their node": 1,
    }


@pytest.mark.parametrize(
    "replies, kept, complaint",
    [
        ([UNKNOWN], [1, 1], "applied twice"),
        ([2, 1], [2, 1], "applied out of order"),
        ([1, 2], [1], "was lost"),
        ([Error("ERR down")], [1], "refused write was applied"),
        ([1, 7], [1, 2], "wrong request"),
        ([1, b"other=1"], [1], "wrong request"),
        ([1, 2, b"k=1"], [1, 2], "read out of order"),
        ([1, b"k=2", 2], [1, 2], "read out of order"),
    ],
)
def test_what_must_not_happen_fails(replies, kept, complaint):
    with pytest.raises(AssertionError, match=complaint):
        judge(replies, kept)
