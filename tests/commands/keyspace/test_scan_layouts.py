"""Nodes whose cursors are not what their version suggests. A fake node stands in for such servers."""

import re
import time
from itertools import count

import pytest

from harness import Error, Iteration, encode, numbered, slot_of

KEYS = numbered(6000) + numbered(5000, b"{big}")
UNPACED = {"scan": {"node_share": 100}}  # A fake node is slow, and pauses would grow with that.


def iterations(client):
    """Each kind, with the keys that it must give."""
    yield Iteration(client, "COUNT", 100), KEYS
    yield Iteration(client, "MATCH", "key:1?"), KEYS[10:20]
    yield Iteration(client, "MATCH", "{big}*", "COUNT", 100), KEYS[6000:]
    for number, cursor in enumerate(client.ok("PROXY", "SCAN", "SPLIT", 2)):
        yield Iteration(client, "COUNT", 100, cursor=cursor), [k for k in KEYS if slot_of(k) >> 13 == number]


@pytest.mark.parametrize("version", [b"7.0.1", b"7.4.1"])
def test_the_layout_is_found_whatever_the_version_says(lab, version):
    cluster = lab.cluster(2)
    cluster.load(KEYS)

    def claim(peer):
        text = re.sub(rb"valkey_version:.*\n", b"", peer.upstream.ok(*peer.command))
        text = re.sub(rb"redis_version:\S*", b"redis_version:" + version, text)
        return b"$%d\r\n%s\r\n" % (len(text), text)

    for node in cluster.primaries:
        lab.fake_node(cluster, node).on("INFO", claim)
    for scan, keys in iterations(lab.proxy(cluster, UNPACED).client()):
        scan.finish(most_calls=1000).verify(keys)


def hand_out_tokens(fake, command, disguise):
    """Only a token that the node has handed out means anything. Any other ends the iteration."""
    cursors, at = {b"0": b"0"}, 1 if command == "SCAN" else 2

    def answer(peer):
        words = peer.command
        if words[at] not in cursors:
            return b"*2\r\n$1\r\n0\r\n*0\r\n"
        cursor, page = peer.upstream.ok(*words[:at], cursors[words[at]], *words[at + 1 :])
        token = b"%d" % disguise(int(cursor), len(cursors)) if cursor != b"0" else cursor
        cursors[token] = cursor
        return b"*2\r\n$%d\r\n%s\r\n%s" % (len(token), token, encode(page))

    fake.on(command, answer)


DISGUISES = {
    "top bits set": lambda cursor, _: cursor | 0x80E << 52,
    "one high bit set": lambda cursor, _: cursor | 1 << 44,
    "shifted": lambda cursor, _: cursor << 30 | 1,
    "scrambled": lambda cursor, _: cursor * 0x9E3779B97F4A7C15 % 2**64,
    "none": lambda cursor, _: cursor,
    "serial": lambda _, number: number,
}


def is_whole_or_refused(scan, keys):
    while not scan.done:
        assert scan.calls < 2000
        reply = scan.client(*scan.command, scan.cursor, *scan.options)
        if isinstance(reply, Error):
            assert reply.startswith("ERR") and "cannot carry" in reply
            return False
        scan.take(reply)
    scan.verify(keys, repeats=1)
    return True


@pytest.mark.parametrize("disguise", DISGUISES)
def test_opaque_cursors_give_a_whole_list_or_a_clear_error(lab, disguise):
    cluster = lab.cluster(1)
    cluster.load(KEYS)
    hand_out_tokens(lab.fake_node(cluster), "SCAN", DISGUISES[disguise])
    client = lab.proxy(cluster, {"scan": {"small_slot_keys": 0}}).client()
    outcomes = [is_whole_or_refused(scan, keys) for scan, keys in iterations(client)]
    assert disguise == "none" or not all(outcomes)
    reply = client("KEYS", "*")
    assert "cannot carry" in reply or sorted(reply) == sorted(KEYS)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_collections_cursor_is_carried_if_it_fits(lab, disguise):
    cluster = lab.cluster(1)
    cluster.run([("SADD", "s", *KEYS)])
    hand_out_tokens(lab.fake_node(cluster), "SSCAN", DISGUISES[disguise])
    scan = Iteration(lab.proxy(cluster, UNPACED).client(), "COUNT", 100, command=("SSCAN", "s"))
    assert is_whole_or_refused(scan, KEYS) == (disguise in ("none", "serial"))


def test_a_cursor_that_never_advances_is_no_loop(lab):
    """The keys are in the first slot, since each slot before them would be listed through the fake node."""
    cluster = lab.cluster(1)
    cluster.load(numbered(5000, b"{%d}" % next(tag for tag in count() if slot_of(b"%d" % tag) == 0)))
    fake = lab.fake_node(cluster)
    for command in ("SCAN", "SSCAN"):
        fake.on(command, b"*2\r\n$1\r\n4\r\n*0\r\n")
    client = lab.proxy(cluster, UNPACED).client()
    assert "cannot carry" in client.error("KEYS", "*")
    assert "cannot carry" in client.error("SSCAN", "s", client.ok("SSCAN", "s", 0)[0])


def test_a_key_that_expires_under_the_probes_does_not_mislead_them(lab):
    cluster = lab.cluster(1)
    cluster.everywhere("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    cluster.run([("SET", "b", 1, "PXAT", int(time.time() * 1000) + 50), ("SET", "a", 1)])
    time.sleep(0.06)
    client = lab.proxy(cluster, UNPACED).client()
    client.ok("SCAN", 0)
    Iteration(client, "COUNT", 100).finish().verify([b"a"])
    keys = cluster.load(KEYS) | {b"a"}
    Iteration(client, "COUNT", 100).finish().verify(keys)
