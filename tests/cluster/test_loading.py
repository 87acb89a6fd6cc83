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


def restart_slowly(cluster, *nodes):
    for node in nodes:
        fill(cluster, node)
        node.admin.ok("SAVE")
    for node in nodes:
        node.kill()
        node.spawn()
    wait_for(lambda: all(map(is_loading, nodes)), "the nodes to start")


@pytest.mark.parametrize("subscription", ["new", "restored"])
def test_a_subscriber_hears_what_is_counted_while_the_home_node_loads(lab, subscription):
    cluster = lab.cluster(2, options=SLOW | {"key-load-delay": DELAY_US})
    needs_links_while_loading(cluster)
    home = cluster.home
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}})
    listener, publisher = proxy.client(), proxy.client()
    if subscription == "restored":
        listener("SUBSCRIBE", "news")
        proxy.freeze()  # so that it never finds the node unreachable
    restart_slowly(cluster, home)
    proxy.thaw()
    if subscription == "new":
        listener("SUBSCRIBE", "news")
    wait_for(lambda: publisher("PUBLISH", "news", "first") == 1, "the subscriber to be counted")
    assert publisher("PUBLISH", "news", "second") == 1
    assert [listener.read()[-1], listener.read()[-1]] == [b"first", b"second"]
    assert is_loading(home)


def test_a_subscriber_leaves_a_loading_node_for_one_that_has_loaded(lab):
    cluster = lab.cluster(2, options=SLOW | {"key-load-delay": DELAY_US})
    needs_links_while_loading(cluster)
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}})
    restart_slowly(cluster, *cluster.nodes)
    listener, publisher = proxy.client(), proxy.client()
    listener("SUBSCRIBE", "news")
    slow = next(node for node in cluster.nodes if node.client()("PUBSUB", "NUMSUB", "news")[1])
    hurry(cluster.other_than(slow))
    wait_for(lambda: cluster.other_than(slow).client()("PUBSUB", "NUMSUB", "news")[1], "the move")
    assert publisher("PUBLISH", "news", "x") == 1
    assert listener.read()[-1] == b"x"
    assert is_loading(slow)


def test_a_node_that_has_loaded_is_the_home_node_for_a_first_message(lab):
    cluster = lab.cluster(2, options=SLOW | {"key-load-delay": DELAY_US})
    needs_links_while_loading(cluster)
    home = cluster.home
    client = lab.proxy(cluster, {"proxy": {"workers": 1}}).client()
    restart_slowly(cluster, home)
    wait_for(lambda: client.info("persistence")["loading"] == "1", "a link to the loading node")
    hurry(home)
    cluster.other_than(home).await_reads(4)  # one a second, as are the probes
    direct = home.client()
    direct("SUBSCRIBE", "news")
    assert client("PUBLISH", "news", "x") == 1
