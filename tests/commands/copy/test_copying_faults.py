"""cross_slot_commands = copy under rights, races and faults. The keys a, b and c have a primary each."""

import socket
import struct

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

    def move_back(peer):
        reply = peer.forward()
        other.ok("SMOVE", "b", "a", "x")
        return reply

    stage.meanwhile(lambda: stage.destination.on("EXEC", move_back, times=1), at="SADD b")
    assert stage.client.error("SMOVE", "a", "b", "x").startswith(LEFT_OVER)
    assert keys_of(stage.cluster) == [b"a"]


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
    assert events("b") == "*restore sunionstore *del *restore *rename_from rename_to srem"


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
