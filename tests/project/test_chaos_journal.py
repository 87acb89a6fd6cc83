"""The judges of `make chaos` notice each broken promise."""

import pytest

from chaos.feed import Feed, Publication
from chaos.journal import Journal
from chaos.ledger import Ledger
from harness import NIL_ARRAY, Error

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


def judge_queues(pushes, pops, left, at_risk=()):
    """`pushes` has the reply to each element. Each pop is its keys, as letters, and its reply."""
    ledger = Ledger(pushes)
    for keys, reply in pops:
        ledger.popped([key.encode() for key in keys], reply)
    return ledger.judge(left, at_risk)


def test_what_may_happen_to_an_element_is_counted():
    pushes = {b"a=0": 1, b"a=1": 1, b"b=2": 1, b"c=3": 1, b"c=4": 1, b"a=5": UNKNOWN, b"a=6": UNKNOWN}
    pops = [("a", [b"a", b"a=0"]), ("c", [b"c", b"c=3"]), ("a", NIL_ARRAY), ("ab", UNKNOWN), ("a", UNKNOWN)]
    assert judge_queues(pushes, pops, [b"c=3", b"a=5"], at_risk=[b"c"]) == {
        "elements delivered": 2,
        "elements left": 2,
        "elements gone with a node or a pop of unknown outcome": 3,
        "elements back after their node failed": 1,
    }


@pytest.mark.parametrize(
    "pushes, pops, left, complaint",
    [
        ({b"a=0": 1}, [("a", NIL_ARRAY)], [], "were lost"),
        ({b"a=0": 1}, [("a", Error("ERR down"))], [], "were lost"),
        ({b"a=0": 1}, [("b", UNKNOWN)], [], "were lost"),
        ({b"a=0": 1, b"a=1": 2}, [("a", UNKNOWN)], [], "were lost"),
        ({b"a=0": 1}, [("a", [b"a", b"a=0"])], [b"a=0"], "doubled"),
        ({b"a=0": Error("ERR down")}, [], [b"a=0"], "refused push"),
        ({}, [], [b"a=0"], "nobody pushed"),
        ({b"a=0": 1}, [("b", [b"a", b"a=0"])], [], "wrong request"),
        ({b"a=0": 1}, [("ab", [b"b", b"a=0"])], [], "wrong request"),
    ],
)
def test_what_must_not_happen_to_an_element_fails(pushes, pops, left, complaint):
    with pytest.raises(AssertionError, match=complaint):
        judge_queues(pushes, pops, left)


def judge_feed(replies, heard, outage_at=-1, node_fails=False):
    """Message number n is published at second 10 n."""

    def is_disturbed(start, end):
        return start <= outage_at <= end

    feed = Feed(b"c", is_disturbed, lambda start, end: node_fails and is_disturbed(start, end))
    feed.publications = [Publication(10 * n, 10 * n, reply) for n, reply in enumerate(replies)]
    for message in heard.split():
        feed.hear(message)
    return feed.counts


def test_what_may_happen_to_a_message_is_counted():
    counts = judge_feed([1, 1, UNKNOWN, Error("ERR down"), 1], b"c=0 c=4 c=2", outage_at=9)
    assert counts == {"messages heard": 3, "messages missed in an outage or a handover": 1}


def test_only_a_message_from_a_failing_node_may_come_a_second_time():
    assert judge_feed([1, 1], b"c=0 c=1 c=0", 0, node_fails=True)["messages heard"] == 3
    for heard in (b"c=0 c=1 c=1", b"c=0 c=0 c=0"):
        with pytest.raises(AssertionError, match="twice"):
            judge_feed([1, 1], heard, 0, node_fails=True)


@pytest.mark.parametrize(
    "replies, heard, outage_at, complaint",
    [
        ([1, 1, 1], b"c=0 c=2", -1, "was missed"),
        ([1, 1, 1, 1], b"c=0 c=3", 9, "was missed: number 2"),
        ([1], b"c=0 c=0", 0, "twice"),
        ([1, 1, 1], b"c=0 c=2 c=1", 8, "out of order"),
        ([1], b"d=0", 0, "foreign"),
        ([1], b"c=1", 0, "foreign"),
        ([Error("ERR down")], b"c=0", 0, "refused message"),
    ],
)
def test_what_must_not_happen_to_a_message_fails(replies, heard, outage_at, complaint):
    with pytest.raises(AssertionError, match=complaint):
        judge_feed(replies, heard, outage_at)
