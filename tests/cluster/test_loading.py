"""What a node serves while it loads its data is served through the proxy too."""

import os

import pytest

from harness import wait_for

SLOW = {"loading-process-events-interval-bytes": 1024, "cluster-node-timeout": 60_000}
DELAY_US = 100_000


def is_loading(node):
    try:
        with node.client() as client:
            return client.info("persistence")["loading"] == "1"
    except OSError:
        return False


def fill(cluster, node):
    cluster.run(("SET", cluster.key_on(node) + b"%d" % n, os.urandom(1100)) for n in range(600))


def hurry(node):
    with node.client() as client:
        client.ok("CONFIG", "SET", "key-load-delay", 0)
    wait_for(lambda: not is_loading(node), "the node to load")


def needs_links_while_loading(cluster):
    if "loading" not in cluster.nodes[0].admin.ok("COMMAND", "INFO", "cluster|myid")[0][2]:
        pytest.skip("this server does not say who it is while it loads")


def test_a_replica_that_is_loading_gets_changes_of_users(lab):
    cluster = lab.cluster(1, replicas=True, options=SLOW)
    needs_links_while_loading(cluster)
    primary = cluster.primaries[0]
    replica = cluster.replica[primary]
    fill(cluster, primary)
    cluster.everywhere("ACL", "SETUSER", "gone")
    client = lab.proxy(cluster).client()
    replica.admin.ok("CONFIG", "SET", "key-load-delay", DELAY_US)
    primary.admin.pipeline([("DEBUG", "CHANGE-REPL-ID"), ("CLIENT", "KILL", "TYPE", "replica")])
    wait_for(lambda: is_loading(replica), "the full sync")
    assert client.pipeline([("ACL", "DELUSER", "gone"), ("ACL", "SETUSER", "added")]) == [1, "OK"]
    assert client("PUBSUB", "NUMPAT") == 0
    assert is_loading(replica)
    hurry(replica)
    assert replica.admin("ACL", "USERS") == [b"added", b"default"]


def test_a_subscriber_listens_for_events_before_a_primary_has_loaded(lab):
    cluster = lab.cluster(2, options=SLOW | {"key-load-delay": DELAY_US, "notify-keyspace-events": "Ex"})
    needs_links_while_loading(cluster)
    node = cluster.other_than(cluster.home)
    proxy = lab.proxy(cluster)
    listener, key = proxy.client(), cluster.key_on(node)
    listener("SUBSCRIBE", "__keyevent@0__:expired")
    fill(cluster, node)
    node.admin.pipeline([("SET", key, "v"), ("SAVE",)])
    node.kill()
    node.spawn()
    wait_for(lambda: is_loading(node), "the node to start")
    with node.client() as direct:
        wait_for(lambda: direct("PUBSUB", "NUMSUB", "__keyevent@0__:expired")[1], "the subscription")
    wait_for(lambda: proxy.client().info("persistence")["loading"] == "1", "INFO to tell")
    hurry(node)
    wait_for(lambda: node.client()("PEXPIRE", key, 1) == 1, "the node to serve")
    assert listener.read() == [b"message", b"__keyevent@0__:expired", key]
