"""Once every node refuses the proxy's own user, it has only its last topology and the nodes' redirects."""

import pytest

from harness import slot_of, wait_for

OWN_USER = ("ACL", "SETUSER", "own", "on", ">word", "~*", "&*", "+@all")


@pytest.fixture
def cluster(lab):
    cluster = lab.cluster(3, replicas=True, password="ours")
    cluster.everywhere(*OWN_USER)
    return cluster


@pytest.fixture
def client(lab, cluster):
    proxy = lab.proxy(cluster, {"cluster": {"user": "own", "password": "word", "timeout": "2s"}})
    client = proxy.client()
    client.ok("AUTH", "ours")
    cluster.everywhere("ACL", "DELUSER", "own")
    proxy.await_log("cannot read the cluster's topology")
    return client


def test_a_planned_failover_is_followed_by_redirects_and_then_by_the_topology(cluster, client):
    former = cluster.primaries[0]
    key = cluster.key_on(former)
    cluster.fail_over(former)
    assert client("INCR", key) == 1
    assert client("FLUSHALL") != "OK" or cluster.primaries[0].admin("DBSIZE") == 0
    former.kill()
    for node in cluster.nodes:
        if node is not former:
            node.admin.ok(*OWN_USER)
    wait_for(lambda: client("SET", key, "again") == "OK", "the successor to be known")


def test_a_flush_reaches_a_new_shard_as_soon_as_the_proxy_is_let_in(cluster, client):
    client.ok("SET", "key", 1)
    node = cluster.grow()
    cluster.move(slot_of(b"key"), node)
    cluster.everywhere(*OWN_USER)
    assert client("FLUSHALL") == "OK"
    assert node.admin("DBSIZE") == 0
