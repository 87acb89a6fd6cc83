"""cross_slot_commands = copy under rights, races and faults. The keys a, b and c have a primary each."""

import os
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Error, slot_of, wait_for
from harness.conversation import assert_alike

COPY = {"proxy": {"cross_slot_commands": "copy"}}
LEFT_OVER = "ERR the destination was written, but the source may remain"
COPYING = ["+multi", "+exec", "+dump", "+restore", "+unlink"]
# A command, and the rights that the manual lists for it.
RIGHTS = {
    "ZUNION 2 app:a app:b": COPYING,
    "SUNIONSTORE app:b app:a": COPYING,
    "COPY app:a app:c": [*COPYING, "+pexpiretime"],
    "RENAME app:a app:b": [*COPYING, "+pexpiretime", "+watch"],
    "SMOVE app:a app:b x": ["+multi", "+exec", "+watch", "+sismember", "+scard", "+sadd", "+srem"],
}


def keys_of(cluster):
    return sorted(key for node in cluster.primaries for key in node.admin.ok("KEYS", "*"))


def test_a_user_needs_the_listed_rights_and_gains_none(lab):
    cluster = lab.cluster()
    proxy = lab.proxy(cluster, COPY)
    admin, users = proxy.client(), []

    def run_as(command, *rules):
        users.append(f"user{len(users)}")
        cluster.everywhere("ACL", "SETUSER", users[-1], "on", ">secret", *rules)
        admin.pipeline([("DEL", *keys_of(cluster), "nope"), ("SADD", "app:a", "x"), ("SADD", "app:b", "y")])
        with proxy.client() as client:
            client.ok("AUTH", users[-1], "secret")
            return client(*command.split())

    def assert_denied(command, *rules):
        assert "NOPERM" in str(run_as(command, *rules)), (command, rules)
        assert keys_of(cluster) == [b"app:a", b"app:b"]
        assert admin.pipeline([("SMEMBERS", "app:a"), ("SMEMBERS", "app:b")]) == [[b"x"], [b"y"]]

    for command, rights in RIGHTS.items():
        rights = [*rights, "+" + command.split()[0]]
        assert not isinstance(run_as(command, "~app:*", *rights), Error)
        for lacking in rights:
            assert_denied(command, "~app:*", *(right for right in rights if right != lacking))
        assert_denied(command, "%R~*", "+@all")
        assert_denied(command, "%W~app:a*", "~app:[bc]*", "+@all")
        assert_denied(command, "~app:[abc]", "+@all")
        # The parts are each allowed, and the command is allowed on other keys.
        assert_denied(command, "~app:*", *rights[:-1], f"(~app:[bc]* {rights[-1]})")
    for command in ("RENAME app:a app:b", "SMOVE app:a app:b x"):
        assert_denied(command, "%R~app:a*", "~app:b*", "+@all")
    assert run_as("SUNIONSTORE app:b app:a", "%R~app:a", "~app:b*", "+@all") == 1


class Stage:
    """A cluster in which something can be made to happen just before the key b is written."""

    def __init__(self, lab):
        self.cluster = lab.cluster()
        self.destination = lab.fake_node(self.cluster, self.cluster.node_of("b"))
        self.source = self.cluster.node_of("a").client()
        self.proxy = lab.proxy(self.cluster, COPY)
        self.client = self.proxy.client()

    def meanwhile(self, action, at="RESTORE"):
        def interfere(peer):
            action()
            return peer.forward()

        self.destination.on(at, interfere, times=1)

    def once_written(self, action, at="RESTORE"):
        """Acts between the write of b and the removal of the source."""

        def interfere(peer):
            reply = peer.forward()
            action()
            return reply

        self.meanwhile(lambda: self.destination.on("EXEC", interfere, times=1), at)


@pytest.fixture
def stage(lab):
    return Stage(lab)


def test_a_source_that_changes_meanwhile_is_kept(stage):
    client = stage.client
    for value in (b"new", b"old"):  # An opposite RENAME writes the same value again.
        client.ok("MSET", "a", "old", "b", "-")
        stage.meanwhile(lambda: stage.source.ok("SET", "a", value))
        assert client.error("RENAME", "a", "b").startswith(LEFT_OVER)
        assert client("MGET", "a", "b") == [value, b"old"]
    assert client("RENAME", "a", "b") == "OK" and keys_of(stage.cluster) == [b"b"]

    client.pipeline([("DEL", "b"), ("SADD", "a", "x", "y", "z")])
    stage.meanwhile(lambda: stage.source.ok("SADD", "a", "other"), at="SADD b")
    assert client("SMOVE", "a", "b", "x") == 1
    stage.meanwhile(lambda: stage.source.ok("SREM", "a", "y"), at="SADD b")
    assert client.error("SMOVE", "a", "b", "y").startswith(LEFT_OVER)


def test_opposite_moves_of_one_member_do_not_lose_it(lab, stage):
    other = lab.proxy(stage.cluster, COPY).client()
    stage.client.pipeline([("SADD", "a", "x"), ("SADD", "b", "x")])
    stage.once_written(lambda: other.ok("SMOVE", "b", "a", "x"), at="SADD b")
    assert stage.client.error("SMOVE", "a", "b", "x").startswith(LEFT_OVER)
    assert stage.client("SMEMBERS", "a") == [b"x"]


def test_a_member_that_is_carried_back_to_the_source_stays_there(lab, stage):
    client, other, replies = stage.client, lab.proxy(stage.cluster, COPY).client(), []
    for command, *others in (
        ("SMOVE a b x", "SMOVE b {a}2 x", "SMOVE {a}2 a x"),
        ("SMOVE a b x", "SMOVE b {b}2 x", "RENAME {b}2 c", "SMOVE c {a}2 x", "RENAME {a}2 a"),
        ("SMOVE a b x", "RENAME b a"),
        ("SMOVE a b x", "SPOP b"),
        ("RENAME a b", "SMOVE b a x"),
        ("RENAME a b", "SMOVE b c x", "SMOVE c a x"),
    ):
        client.pipeline([("FLUSHALL",), ("SADD", "a", "x")])
        at = "SADD b" if command.startswith("SMOVE") else "RESTORE"
        stage.once_written(lambda: replies.extend(other.pipeline(line.split() for line in others)), at)
        assert client.error(*command.split()).startswith(LEFT_OVER)
        assert keys_of(stage.cluster) == [b"a"] and client("SMEMBERS", "a") == [b"x"]
    assert len(replies) == 11 and set(replies) == {1, "OK", b"x"}


def test_a_rename_stops_an_smove_out_of_its_destination(lab, stage):
    other = lab.proxy(stage.cluster, COPY).client()
    stage.client.ok("SADD", "a", "x")
    stage.once_written(lambda: other.ok("RENAME", "b", "a"), at="SADD b")
    assert stage.client.error("SMOVE", "a", "b", "x").endswith("changed the source meanwhile")


def test_a_member_that_cannot_be_confirmed_is_in_both_sets(stage):
    stage.client.ok("SADD", "a", "x")
    stage.destination.on("SISMEMBER", b"-ERR out of order\r\n", times=1)
    assert stage.client("SMOVE", "a", "b", "x") == LEFT_OVER + ": ERR out of order"
    assert stage.client.pipeline([("SMEMBERS", "a"), ("SMEMBERS", "b")]) == [[b"x"], [b"x"]]


def test_a_ring_of_moves_keeps_its_member(lab, cluster):
    proxy = lab.proxy(cluster, COPY)
    proxy.client().ok("SADD", "a", "x")
    ring = ["a", "b", "{a}2"]

    def push(client, source, destination):
        for _ in range(300):
            reply = client("SMOVE", source, destination, "x")
            assert reply in (0, 1) or reply.startswith(LEFT_OVER)

    with ThreadPoolExecutor(len(ring)) as pool:
        list(pool.map(push, [proxy.client() for _ in ring], ring, ring[1:] + ring[:1]))
    assert proxy.client()("SUNION", *ring) == [b"x"]


def test_a_stream_whose_groups_change_meanwhile_is_kept(stage):
    client = stage.client
    setup = ["DEL a b", "XADD a 1-1 f v", "XGROUP CREATE a g 0", "XREADGROUP GROUP g c STREAMS a >"]
    for change in (
        "XACK a g 1-1",
        "XREADGROUP GROUP g c STREAMS a >",
        "XGROUP CREATE a other 0",
        "XCLAIM a g d 0 1-1",
    ):
        client.pipeline(line.split() for line in [*setup, "XADD a 2-1 f v"])
        stage.once_written(lambda: stage.source.ok(*change.split()))
        assert client.error("RENAME", "a", "b").startswith(LEFT_OVER)
        assert client("XINFO", "GROUPS", "a") != client("XINFO", "GROUPS", "b")
    groups = client.ok("XINFO", "GROUPS", "a")
    assert client("RENAME", "a", "b") == "OK" and keys_of(stage.cluster) == [b"b"]
    assert client("XINFO", "GROUPS", "b") == groups

    stage.cluster.everywhere("ACL", "SETUSER", "plain", "on", ">secret", "~*", "+@all", "-eval")
    client.ok("AUTH", "plain", "secret")
    assert "NOPERM" in client.error("RENAME", "b", "a") and keys_of(stage.cluster) == [b"b"]


def test_a_source_that_outlives_its_old_ttl_is_reported(stage):
    def persist_and_outlive():
        stage.source.ok("SET", "a", "new")
        wait_for(lambda: not stage.cluster.node_of("b").admin.ok("EXISTS", "b"), "the copy to expire")

    for ttl_ms in (200, 1000, 4000):  # On a busy machine, it may expire before it is copied.
        stage.destination.behave()
        stage.once_written(persist_and_outlive)
        _, reply = stage.client.pipeline([("SET", "a", 1, "PX", ttl_ms), ("RENAME", "a", "b")])
        if reply != "ERR no such key":
            break
    assert reply.startswith(LEFT_OVER) and stage.client("GET", "a") == b"new"


def test_copy_size_bounds_what_the_nodes_serialise_and_hold(lab):
    cluster = lab.cluster()
    proxy = lab.proxy(cluster, {**COPY, "limits": {"copy_size": "256kb"}})
    cluster.everywhere("ACL", "SETUSER", "blind", "on", ">secret", "~*", "+@all", "-memory")
    client, blind, source = proxy.client(), proxy.client(), cluster.node_of("a").admin
    blind.ok("AUTH", "blind", "secret")

    def dumps_until_refused(who, *command):
        source.ok("CONFIG", "RESETSTAT")
        assert "copy_size" in who.error(*command) and client("EXISTS", "b") == 0
        return str(source.info("commandstats").get("cmdstat_dump", "calls=0")).split(",")[0]

    keys = [f"{{a}}{n}" for n in range(20)]
    client.pipeline(("SET", key, os.urandom(100_000)) for key in keys)
    assert dumps_until_refused(client, "BITOP", "OR", "b", *keys) == "calls=0"
    assert dumps_until_refused(blind, "BITOP", "OR", "b", *keys) == "calls=3"

    small, zeros = [7, 300, 70_000, "x" * 10, os.urandom(100), os.urandom(20_000)], bytes(300_000)
    for name, *values in (
        ("SET", zeros),
        ("RPUSH", *small, zeros),
        ("SADD", *small, zeros),
        ("HSET", *small, "f", zeros),
        ("ZADD", *(word for pair in enumerate([*small, zeros]) for word in pair)),
    ):
        client.pipeline([("DEL", "a"), (name, "a", *values)])
        assert dumps_until_refused(client, "RENAME", "a", "b") == "calls=0"
        assert dumps_until_refused(blind, "RENAME", "a", "b") == "calls=1"
        client.pipeline([("DEL", "a"), (name, "a", *values[:-1], zeros[:100_000])])
        assert blind.pipeline([("RENAME", "a", "b"), ("DEL", "b")]) == ["OK", 1]


def test_a_fault_between_the_steps_loses_nothing(stage):
    client, cluster, fake = stage.client, stage.cluster, stage.destination

    def rename():
        client.pipeline([("SET", "a", 1), ("DEL", "b")])
        return client.error("RENAME", "a", "b"), keys_of(cluster)

    fake.on("RESTORE", b"", times=1, close=True)
    error, keys = rename()
    assert "may have been applied" in error and keys == [b"a"]

    stage.meanwhile(lambda: fake.on("EXEC", lambda peer: peer.forward()[:0], times=1, close=True))
    error, keys = rename()
    assert "may have been applied" in error and keys == [b"a", b"b"]

    def cut_the_watch():
        watcher = next(row for row in stage.source.ok("CLIENT", "LIST").splitlines() if b"cmd=watch" in row)
        stage.source.ok("CLIENT", "KILL", "ID", watcher.split()[0][3:])

    for fault in (cut_the_watch, lambda: cluster.move(slot_of("a"), cluster.node_of("c"))):
        stage.meanwhile(fault)
        error, keys = rename()
        assert error.startswith(LEFT_OVER) and "MOVED" not in error and keys == [b"a", b"b"]


def test_a_client_that_goes_midway(stage):
    client, cluster = stage.client, stage.cluster

    def reset():
        leaver.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        leaver.close()

    leaver = stage.proxy.client()
    client.ok("SET", "a", 1)
    stage.meanwhile(reset)
    leaver.send("RENAME", "a", "b")
    wait_for(lambda: keys_of(cluster) == [b"b"], "the rename to be finished")

    victim = stage.proxy.client()
    name = victim.ok("CLIENT", "ID")
    client.ok("RENAME", "b", "a")
    stage.meanwhile(lambda: stage.proxy.client().ok("CLIENT", "KILL", "ID", name))
    victim.send("RENAME", "a", "b")
    assert victim.is_closed()
    wait_for(lambda: keys_of(cluster) == [b"a", b"b"], "the destination to be written")


def test_a_value_that_the_destination_cannot_read_changes_nothing(lab):
    cluster = lab.cluster()
    newer = lab.fake_node(cluster, cluster.node_of("a"))
    client = lab.proxy(cluster, COPY).client()
    client.pipeline([("SADD", "a", *range(50)), ("SADD", "b", "old"), ("SADD", "c", 1)])

    def raise_version(peer):
        reply = peer.forward()
        return reply[:-12] + b"\xff\x7f" + reply[-10:]

    newer.on("DUMP", raise_version)
    for command in ("SUNIONSTORE b c a", "ZUNION 2 b a"):
        assert "DUMP payload version" in client.error(*command.split())
    assert client("SMEMBERS", "b") == [b"old"] and keys_of(cluster) == [b"a", b"b", b"c"]


def test_a_node_out_of_memory_keeps_no_copy(lab):
    cluster = lab.cluster()
    client = lab.proxy(cluster, COPY).client()
    client.pipeline([("SADD", "a", "x"), ("SADD", "b", "y")])
    cluster.node_of("b").admin.ok("CONFIG", "SET", "maxmemory", 1)
    for command in ("SUNIONSTORE b a", "ZUNION 2 b a", "RENAME a b", "SMOVE a b x"):
        assert client.error(*command.split()).startswith("OOM")
    assert keys_of(cluster) == [b"a", b"b"] and client("SMEMBERS", "a") == [b"x"]


def test_half_moved_slots(lab):
    cluster = lab.cluster()
    client = lab.proxy(cluster, COPY).client()
    target = cluster.node_of("c")
    client.pipeline(("SADD", key, "x") for key in ("{a}1", "{a}2", "{a}3", "{a}4", "b"))
    cluster.open_move(slot_of("a"), target)
    cluster.move_keys(slot_of("a"), target, 2)
    assert client("SINTERSTORE", "b", "{a}1", "{a}2", "{a}3", "{a}4") == 1
    assert [client("RENAME", f"{{a}}{n}", f"{{b}}{n}") for n in (1, 2, 3, 4)] == ["OK"] * 4
    cluster.close_move(slot_of("a"), target)

    for command, reply in (("SUNIONSTORE b b {a}1 c", 1), ("SMOVE b c x", 1), ("RENAME c b", "OK")):
        target = cluster.other_than(cluster.node_of("b"))
        cluster.open_move(slot_of("b"), target)
        cluster.everywhere("CONFIG", "RESETSTAT")
        client.send(*command.split())
        wait_for(lambda: b"TRYAGAIN" in b"".join(cluster.everywhere("INFO", "errorstats")), "a retry")
        cluster.close_move(slot_of("b"), target)
        assert client.read() == reply
    assert keys_of(cluster) == [b"b", b"{b}1", b"{b}2", b"{b}3", b"{b}4"]


def test_wait_covers_both_nodes_of_a_rename(lab):
    cluster = lab.cluster(replicas=True, options={"cluster-node-timeout": 60_000})
    proxy = lab.proxy(cluster, COPY)
    for lagging in "ab":
        cluster.run([("SET", "a", 1)])
        client, replica = proxy.client(), cluster.replica[cluster.node_of(lagging)]
        replica.freeze()
        assert client.pipeline([("RENAME", "a", "b"), ("WAIT", 1, 50)]) == ["OK", 0]
        replica.thaw()
        assert client("WAIT", 1, 0) == 1
    assert [key for node in cluster.replica.values() for key in node.admin.ok("KEYS", "*")] == [b"b"]


def test_the_events_are_those_of_the_manual(lab):
    cluster = lab.cluster(options={"notify-keyspace-events": "KA"})
    client = lab.proxy(cluster, COPY).client()
    client.ok("SADD", "a", "x", "y")
    listeners = {key: cluster.node_of(key).client() for key in "ab"}
    for listener in listeners.values():
        listener.ok("PSUBSCRIBE", "__keyspace@0__:*")
    client.pipeline([("SUNIONSTORE", "b", "a"), ("RENAME", "a", "b"), ("SMOVE", "b", "a", "x")])

    def events(key):
        listeners[key].send("PING")
        messages = iter(listeners[key].read, [b"pong", b""])
        return " ".join("*" * (b":respan:" in channel) + event.decode() for _, _, channel, event in messages)

    assert events("a") == "del sadd *sadd *srem *del"
    marker = "*rename_from *rename_to " * 2
    assert events("b") == f"*restore sunionstore *del *restore {marker}*rename_from rename_to srem"


def test_it_works_in_the_selected_database(lab, standalone):
    if not (standalone.is_valkey and standalone.version >= (9, 0)):
        pytest.skip("only Valkey 9 has databases in a cluster")
    proxy = lab.proxy(lab.cluster(options={"cluster-databases": 16}), COPY)
    conversation = (
        "MSET a zero b zero; SELECT 1; SADD a x y; SUNIONSTORE b a; RENAME b c; SMOVE a c x; "
        "EXPIREAT c 4102444800; COPY c b DB 0; COPY c b DB 2; COPY a b DB 0 REPLACE; COPY c b DB 16; "
        "~KEYS *; SELECT 2; KEYS *; EXPIRETIME b; SELECT 0; ~KEYS *; GET a; SMEMBERS b"
    )
    assert_alike(proxy, standalone, 2, conversation)
