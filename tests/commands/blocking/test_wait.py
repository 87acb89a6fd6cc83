"""WAIT vouches only for the process that took a write."""

import pytest

from harness import wait_for

STABLE = {"cluster-node-timeout": 60_000}


def test_a_stronger_wait_still_covers_the_shards_of_a_weaker_one(lab):
    cluster = lab.cluster(2, replicas=True, options=STABLE)
    thin, thick = cluster.primaries
    cluster.grow(replica_of=thick)
    client = lab.proxy(cluster).client()
    assert client.pipeline([("SET", cluster.key_on(thick), 1), ("WAIT", 2, 0)]) == ["OK", 2]
    assert client.pipeline([("SET", cluster.key_on(thin), 1), ("WAIT", 1, 0)]) == ["OK", 1]
    assert client.pipeline([("SET", cluster.key_on(thick), 2), ("WAIT", 2, 300)]) == ["OK", 1]


@pytest.mark.parametrize("loss", ["restart", "failover", "failover and return"])
@pytest.mark.parametrize("writes_since", [False, True])
def test_no_replica_is_counted_for_a_write_that_was_lost(lab, loss, writes_since):
    cluster = lab.cluster(replicas=True)
    primary, client = cluster.node_of("a"), lab.proxy(cluster).client()
    replica = cluster.replica[primary]
    replica.freeze()
    primary.admin.ok("CLIENT", "KILL", "TYPE", "replica")
    client.ok("SET", "a", "lost")
    primary.kill()
    if loss == "restart":
        primary.start()
        replica.thaw()
        cluster.settle()
    else:
        replica.thaw()
        cluster.await_takeover(primary)
    if loss == "failover and return":
        cluster.rejoin(primary, replica)
        cluster.fail_over(replica)
    wait_for(lambda: client("GET", "a") is None, "the shard to serve")
    if writes_since:
        client.ok("SET", "{a}later", 1)
    assert [client("WAIT", 1, 2000), client("WAIT", 1, 2000)] == [0, 0]
    if loss != "failover":
        assert client.pipeline([("SET", "a", "again"), ("WAIT", 1, 0)]) == ["OK", 1]


def test_writes_that_were_waited_for_do_not_spoil_a_wait_after_a_failover(lab):
    cluster = lab.cluster(replicas=True)
    client = lab.proxy(cluster).client()
    for _ in range(2):
        assert client.pipeline([("SET", "a", 1), ("WAIT", 1, 0)]) == ["OK", 1]
        cluster.fail_over(cluster.node_of("a"))


def test_two_failovers_between_two_reads_of_the_topology_are_noticed(lab):
    cluster = lab.cluster(replicas=True)
    proxy, primary = lab.proxy(cluster), cluster.node_of("a")
    client = proxy.client()
    client.ok("SET", "a", 1)
    proxy.freeze()
    cluster.fail_over(cluster.fail_over(primary))
    proxy.thaw()
    assert client("WAIT", 1, 2000) == 0


def test_a_lost_write_is_noticed_on_a_primary_that_had_been_away(lab):
    cluster = lab.cluster(replicas=True)
    proxy, primary = lab.proxy(cluster, {"proxy": {"workers": 1}}), cluster.node_of("a")
    client = proxy.client()
    for _ in range(2):
        client.ok("SET", "a", 1)
        changes = proxy.log().count("changed owner")
        cluster.fail_over(cluster.node_of("a"))
        client.ok("SET", "a", 1)
        wait_for(lambda: proxy.log().count("changed owner") > changes)
    client = proxy.client()
    for _ in range(20):
        client.ok("SET", "a", 2)
    proxy.freeze()
    for successor, former in [(cluster.replica[primary], primary), (primary, cluster.replica[primary])]:
        successor.admin.ok("CLUSTER", "FAILOVER", "TAKEOVER")
        wait_for(lambda: not former.is_primary() and former.is_in_sync(), "the former primary to follow")
    proxy.thaw()
    assert client("WAIT", 1, 2000) == 0
