"""All proxies agree on the node where messages meet, and subscribers follow it."""

import os
import re
import time

import pytest

from harness import slot_of, wait_for

QUICK = {"cluster": {"refresh_interval": "100ms"}}
STEADY = {"cluster-node-timeout": 60_000, "cluster-allow-replica-migration": "no"}
LOWEST_ID = b"0" * 40


def listening_on(cluster):
    return [node for node in cluster.nodes if node.admin("PUBSUB", "NUMSUB", "news")[1]]


def subscribed(proxy, pattern="n*"):
    listener = proxy.client()
    listener.pipeline([("SUBSCRIBE", "news"), ("PSUBSCRIBE", pattern)])
    return listener


def assert_all_count(proxies, count):
    for proxy in proxies:
        publishers = [proxy.client() for _ in range(4)]
        wait_for(lambda: all(each("PUBLISH", "news", "x") == count for each in publishers), "the count")


def before_a_move(lab):
    """A cluster, and a node that becomes its home once it is given a slot."""
    cluster = lab.cluster(2, options=STEADY)
    return cluster, cluster.grow(node_id=LOWEST_ID)


def shard_link(node):
    return re.findall(rb"^id=(\d+) .* ssub=1 ", node.admin.ok("CLIENT", "LIST"), re.M)


@pytest.mark.threads
def test_old_and_new_proxies_count_alike_after_a_failover_and_a_crash(lab):
    cluster = lab.cluster(replicas=True)
    proxies = [lab.proxy(cluster, QUICK) for _ in range(2)]
    listeners = [subscribed(proxy, pattern) for proxy, pattern in zip(proxies, ("n*", "*s"))]
    for crash in (False, True):
        cluster.fail_over(cluster.home, crash=crash)
        proxies.append(lab.proxy(cluster, QUICK))
        wait_for(lambda: listening_on(cluster) == [cluster.home], "the subscribers to move")
        assert_all_count(proxies, 2 * len(listeners))


@pytest.mark.threads
def test_messages_come_once_and_in_order_and_are_counted_while_the_home_node_changes(lab):
    cluster, newcomer = before_a_move(lab)
    old, proxy = cluster.home, lab.proxy(cluster, QUICK)
    listener, publisher, sent = subscribed(proxy), old.client(), []
    start = time.monotonic()
    cluster.move(slot_of("a"), newcomer)
    wait_for(lambda: newcomer.admin("PUBLISH", "nudge", "x") == 1, "the second subscription")

    def has_left():
        """As a proxy that is slow to notice. The messages reach the newcomer over the bus, and so later."""
        for _ in range(20):
            sent.append(b"%d" % len(sent))
            count = publisher.ok("PUBLISH", "news", sent[-1])
        return count == 0

    wait_for(has_left, "the subscriber to move")
    assert time.monotonic() - start > 2.3
    publisher.ok("PUBLISH", "news", "end")
    heard = [message for message in iter(lambda: listener.read()[-1], b"end") if message != b"x"]
    assert heard == [message for message in sent for _ in range(2)]
    assert_all_count([proxy], 2)


def test_subscribers_move_by_turns_when_only_the_reserve_of_links_is_left(lab):
    cluster, newcomer = before_a_move(lab)
    proxy = lab.proxy(cluster, QUICK | {"proxy": {"workers": 1}, "limits": {"private_links": 4}})
    listeners = [subscribed(proxy) for _ in range(3)]
    cluster.move(slot_of("a"), newcomer)
    wait_for(lambda: listening_on(cluster) == [newcomer], "the subscribers to move")
    assert_all_count([proxy], 2 * len(listeners))


def test_a_node_that_refuses_its_part_in_a_move_keeps_its_shard_channels(lab):
    cluster, newcomer = before_a_move(lab)
    old, proxy = cluster.home, lab.proxy(cluster, QUICK)
    listener = proxy.client()
    listener.pipeline([("SUBSCRIBE", "news"), ("SSUBSCRIBE", cluster.key_on(old))])
    link = shard_link(old)

    def assert_outlasts_refusal(command, target):
        old.admin.ok("ACL", "SETUSER", "default", "-" + command)
        cluster.move(slot, target)
        wait_for(lambda: old.admin("ACL", "LOG"), "the refusal")
        old.admin.pipeline([("ACL", "SETUSER", "default", "+" + command), ("ACL", "LOG", "RESET")])
        wait_for(lambda: listening_on(cluster) == [cluster.home], "the subscriber to move")
        assert shard_link(old) == link

    slot = cluster.slots(old)[-1]
    assert_outlasts_refusal("unsubscribe", newcomer)
    assert_outlasts_refusal("subscribe", old)


def test_a_node_that_is_loading_does_not_become_the_home_node(lab):
    slow = {"key-load-delay": 20_000, "loading-process-events-interval-bytes": 1024}
    cluster = lab.cluster(2, options=STEADY | slow)
    home, other = cluster.home, cluster.other_than(cluster.home)
    cluster.run(("SET", cluster.key_on(home) + b"%d" % n, os.urandom(1100)) for n in range(3000))
    home.admin.ok("SAVE")
    proxy = lab.proxy(cluster, QUICK | {"proxy": {"workers": 1}})
    listener, publisher, unaware = subscribed(proxy), proxy.client(), lab.proxy(cluster).client()
    home.kill()
    wait_for(lambda: other.admin("PUBSUB", "NUMPAT"), "the next node")
    assert_all_count([proxy], 2)
    home.spawn()

    def was_asked_while_loading():
        with home.client() as client:
            return re.match(r"count=([2-9]|\d\d)", client.info("errorstats").get("errorstat_LOADING", ""))

    wait_for(was_asked_while_loading)
    assert unaware("PUBLISH", "news", "x") == 2
    assert publisher("PUBLISH", "news", "end") == 2
    assert set(iter(lambda: listener.read()[-1], b"end")) == {b"x"}
    assert "cmdstat_publish" not in home.client().info("commandstats")


def test_a_proxy_returns_to_a_home_node_that_it_could_not_reach(lab):
    cluster = lab.cluster(2, options=STEADY)
    home = cluster.home
    proxy = lab.proxy(cluster)
    listener = subscribed(proxy)
    home.kill()
    wait_for(lambda: cluster.other_than(home).admin("PUBSUB", "NUMSUB", "news")[1], "the next node")
    home.start()
    wait_for(lambda: listening_on(cluster) == [home], "the subscriber to return")
    assert_all_count([proxy, lab.proxy(cluster)], 2)
    assert listener.read() == [b"message", b"news", b"x"]
