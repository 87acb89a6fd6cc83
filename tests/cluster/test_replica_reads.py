"""`replica_reads`: what goes to a replica, and when the primary steps in."""

import pytest

from harness import Iteration, numbered, slot_of, wait_for

ON = {"cluster": {"replica_reads": True}}


@pytest.fixture
def shard(lab):
    """A cluster of one primary and its replica, with the key `a`."""
    cluster = lab.cluster(1, replicas=True, options={"cluster-node-timeout": 60_000})
    cluster.run([("SET", "a", 1)])
    return cluster, cluster.primaries[0], cluster.replica[cluster.primaries[0]]


@pytest.mark.threads
def test_only_reads_go_to_replicas_and_only_when_asked(lab, shard):
    cluster, primary, replica = shard
    keys = cluster.load(numbered(50))
    assert lab.proxy(cluster).client()("GET", "a") == b"1"
    assert (primary.calls("get"), replica.calls("get")) == (1, 0)

    client = lab.proxy(cluster, ON).client()
    assert [client("GET", "a"), client("MGET", "a", "b")] == [b"1", [b"1", None]]
    assert (primary.calls("get"), replica.calls("get"), primary.calls("mget")) == (1, 1, 0)
    Iteration(client).finish().verify(keys | {b"a"})
    assert client("SSCAN", "set", 0) == [b"0", []]
    assert replica.calls("scan") == replica.calls("sscan") == 0


def test_a_client_can_keep_to_primaries_until_it_resets(lab, shard):
    cluster, primary, replica = shard
    client = lab.proxy(cluster, ON).client()
    assert client.pipeline([("PROXY", "PRIMARY"), ("GET", "a"), ("MGET", "a")]) == ["OK", b"1", [b"1"]]
    assert (primary.calls("get"), replica.calls("get"), replica.calls("mget")) == (1, 0, 0)
    client.ok("RESET")
    wait_for(lambda: client.ok("GET", "a") and replica.calls("get"), "the replica to be read")


def test_reads_keep_their_place_among_the_writes_of_a_pipeline(lab, shard):
    client = lab.proxy(shard[0], ON).client()
    replies = client.pipeline([("GET", "a"), *[("INCR", "a"), ("GET", "a")] * 20])
    assert replies == [b"1", *(reply for n in range(2, 22) for reply in (n, b"%d" % n))]


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_the_primary_answers_for_a_replica_that_does_not(lab, shard, fault):
    cluster, primary, replica = shard
    client = lab.proxy(cluster, ON).client()
    assert client("GET", "a") == b"1"
    getattr(replica, fault)()
    assert client("GET", "a") == b"1"
    assert primary.calls("get") == 1


def test_a_replica_is_not_read_until_it_has_the_data(lab, shard):
    cluster, primary, replica = shard
    primary.admin.ok("CONFIG", "SET", "repl-diskless-sync-delay", 1000)
    replica.kill()
    (replica.folder / "dump.rdb").unlink(missing_ok=True)
    replica.start()
    wait_for(replica.is_serving, "the empty replica to serve")
    client = lab.proxy(cluster, ON).client()
    assert client("GET", "a") == b"1"
    primary.admin.ok("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    wait_for(lambda: client.ok("GET", "a") and replica.calls("get"), "the replica to be read")


def test_a_slot_that_is_seen_to_be_moving_is_read_from_primaries(lab):
    cluster = lab.cluster(2, replicas=True)
    source = cluster.node_of("a")
    client = lab.proxy(cluster, {"cluster": {"replica_reads": True, "refresh_interval": "1h"}}).client()
    cluster.open_move(slot_of("a"), cluster.other_than(source))
    assert client("SET", "a", "on the target") == "OK"
    assert client("GET", "a") == b"on the target"
