"""An open cluster gets a password, one node at a time, under a proxy that has none."""

import pytest

from harness import Error, wait_for


def close_one_node(proxy, node):
    """The proxy answers HELLO itself, so that opens no link."""
    node.admin.ok("CONFIG", "SET", "requirepass", "word")
    wait_for(lambda: isinstance(proxy.client()("HELLO"), Error), "the proxy to want a password")


def node_that_does_not_judge(cluster, client):
    before = {node: node.calls("auth") for node in cluster.primaries}
    for _ in range(50):
        client.ok("AUTH", "default", "junk")
    return min(before, key=lambda node: node.calls("auth") - before[node])


def proxy_with_junk_links(lab, cluster):
    """Returns it, a client that signed in with any password, and a node that did not judge that."""
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}})
    client = proxy.client()
    client.ok("AUTH", "default", "junk")
    for node in cluster.primaries:
        client.ok("SET", cluster.key_on(node), "old")
    return proxy, client, node_that_does_not_judge(cluster, client)


def test_the_first_node_with_a_password_ends_a_made_up_one(lab):
    cluster = lab.cluster(3)
    proxy, client, node = proxy_with_junk_links(lab, cluster)
    close_one_node(proxy, node)
    key = cluster.key_on(node)
    verdict, reply = proxy.client().pipeline([("AUTH", "default", "junk"), ("SET", key, "new")])
    assert str(verdict).startswith("WRONGPASS") and str(reply).startswith("NOAUTH")
    assert client.is_closed() and node.admin("GET", key) == b"old"


@pytest.mark.parametrize("user", [(), ("default",)], ids=["unnamed", "named"])
def test_the_new_password_is_good_from_the_first_node_on(lab, user):
    cluster = lab.cluster(3)
    proxy, _, node = proxy_with_junk_links(lab, cluster)
    close_one_node(proxy, node)
    client = proxy.client()
    assert client("AUTH", *user, "word") == "OK"
    assert [client("GET", cluster.key_on(node)) for node in cluster.primaries] == [b"old"] * 3


def test_open_nodes_judge_while_the_one_with_a_password_hangs(lab):
    cluster = lab.cluster(3, options={"cluster-node-timeout": 60_000})
    proxy, _, node = proxy_with_junk_links(lab, cluster)
    close_one_node(proxy, node)
    node.freeze()
    assert proxy.client()("AUTH", "default", "word") == "OK"


@pytest.mark.parametrize("command", ["SCAN 0", "KEYS *", "WAIT 0 0"])
def test_what_needs_the_proxys_user_names_the_missing_setting(lab, command):
    cluster = lab.cluster(2)
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "2s"}})
    for node in cluster.primaries:
        close_one_node(proxy, node)
    cluster.everywhere("CLIENT", "KILL", "TYPE", "normal")
    client = proxy.client()
    client.ok("AUTH", "word")
    assert "check user and password in [cluster]" in client.error(*command.split())


@pytest.mark.parametrize("old_password", [None, "old"])
def test_a_function_without_keys_does_not_run_unread(lab, old_password):
    """It would empty one node, and say OK."""
    cluster = lab.cluster(2, password=old_password)
    wipe = "redis.register_function('wipe', function() return redis.call('FLUSHALL') end)"
    for node in cluster.primaries:
        node.admin.ok("FUNCTION", "LOAD", f"#!lua name=lib\n{wipe}")
        node.admin.ok("SET", cluster.key_on(node), 1)
    proxy = lab.proxy(cluster)
    cluster.everywhere("CONFIG", "SET", "requirepass", "word")
    cluster.everywhere("CLIENT", "KILL", "TYPE", "normal")
    client = proxy.client()
    client.ok("AUTH", "word")
    assert "check user and password in [cluster]" in client.error("FCALL", "wipe", 0)
    assert cluster.everywhere("DBSIZE") == [1, 1]


def test_a_proxy_that_has_the_password_first_needs_no_old_link_to_judge(lab):
    cluster = lab.cluster(3)
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"password": "word"}})
    node = node_that_does_not_judge(cluster, proxy.client())
    close_one_node(proxy, node)
    for _ in range(2):
        assert proxy.client().error("AUTH", "default", "junk").startswith("WRONGPASS")
        assert proxy.client()("AUTH", "word") == "OK"
