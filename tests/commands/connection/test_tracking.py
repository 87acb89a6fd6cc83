"""Client-side caching in RESP3. The keys a, b and c have a primary each."""

import pytest

from harness import slot_of, wait_for
from harness.conversation import assert_alike, speaking

EVERYTHING = ("push", [b"invalidate", ("_", b"")])


def invalidation(key):
    return ("push", [b"invalidate", [key]])


def tracking(server, *options):
    client = speaking(server, 3)
    client.ok("CLIENT", "TRACKING", "ON", *options)
    return client


@pytest.mark.parametrize(
    "conversation",
    [
        "CLIENT TRACKINGINFO; CLIENT GETREDIR; CLIENT CACHING yes; CLIENT TRACKING x; CLIENT TRACKING on x",
        "CLIENT TRACKING on PREFIX a; CLIENT TRACKING on OPTIN OPTOUT; CLIENT TRACKING on BCAST OPTIN",
        "CLIENT TRACKING on OPTIN; CLIENT CACHING no; CLIENT CACHING yes; CLIENT TRACKINGINFO",
        "CLIENT TRACKING on BCAST PREFIX a NOLOOP; CLIENT TRACKINGINFO; CLIENT TRACKING on; RESET; GET a",
        "CLIENT TRACKING on BCAST PREFIX a PREFIX ab; CLIENT TRACKINGINFO; GET a",
        "CLIENT TRACKING on BCAST PREFIX a; CLIENT TRACKING on BCAST PREFIX ab; CLIENT TRACKINGINFO; GET a",
    ],
)
def test_it_answers_as_one_server(proxy, standalone, conversation):
    assert_alike(proxy, standalone, 3, conversation)


def test_keys_that_were_read_are_invalidated_on_every_primary(server):
    client, writer = tracking(server), server.client()
    client.ok("MGET", "a", "b")
    client.pipeline([("WATCH", "c"), ["MULTI"], ("GET", "c"), ["EXEC"]])
    for key in (b"a", b"b", b"c"):
        writer.pipeline([("SET", b"{%s}unread" % key, 1), ("SET", key, 1)])
        assert client.read() == invalidation(key)
    writer.ok("FLUSHALL")
    assert client.read() == EVERYTHING


@pytest.mark.parametrize("mode, word, tracked", [("OPTIN", "yes", b"a"), ("OPTOUT", "no", b"{a}b")])
def test_caching_reverses_the_mode_for_one_command(server, mode, word, tracked):
    client, writer = tracking(server, mode), server.client()
    client.pipeline([("CLIENT", "CACHING", word), ("GET", "a"), ("GET", "{a}b")])
    writer.pipeline([("SET", key, 1) for key in sorted([b"a", b"{a}b"], key=tracked.__eq__)])
    assert client.read() == invalidation(tracked)


def test_broadcasts_come_from_every_primary(server):
    client, writer = tracking(server, "BCAST", "PREFIX", "k"), server.client()
    for key in (b"k{a}", b"k{b}", b"k{c}"):
        writer.pipeline([("SET", key[1:], 1), ("SET", key, 1)])
        assert client.read() == invalidation(key)


def test_resp2_and_redirection_are_refused(proxy):
    assert "RESP3" in proxy.client().error("CLIENT", "TRACKING", "ON")
    assert "REDIRECT" in speaking(proxy, 3).error("CLIENT", "TRACKING", "ON", "REDIRECT", 1)


def test_a_lost_link_or_a_moved_slot_invalidates_everything(lab):
    cluster = lab.cluster()
    proxy = lab.proxy(cluster)
    for upset in (
        lambda node: node.admin.ok("CLIENT", "KILL", "TYPE", "normal"),
        lambda node: cluster.move(slot_of("a"), cluster.other_than(node)),
    ):
        client = tracking(proxy)
        client.ok("GET", "a")
        upset(cluster.node_of("a"))
        assert client.read() == EVERYTHING


def test_broadcasts_resume_after_a_failover(lab):
    cluster = lab.cluster(replicas=True)
    proxy = lab.proxy(cluster)
    client = tracking(proxy, "BCAST")
    successor = cluster.fail_over(cluster.node_of("a"))
    wait_for(lambda: successor.admin.info("clients")["tracking_clients"] == "1")
    proxy.client().ok("SET", "a", 1)
    assert set(map(repr, iter(client.read, invalidation(b"a")))) == {repr(EVERYTHING)}


def test_reset_is_followed_by_no_invalidation(proxy):
    client = tracking(proxy)
    assert client.pipeline([("WATCH", "a"), ["RESET"], ["PING"]]) == ["OK", "RESET", "PONG"]
    assert client("PING") == "PONG"
