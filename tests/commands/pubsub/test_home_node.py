"""All proxies agree on the node where messages meet, and subscribers follow it."""

import pytest

from harness import slot_of, wait_for

QUICK = {"cluster": {"refresh_interval": "100ms"}}


def home_of(cluster):
    return min((node for node in cluster.primaries if node in cluster.owner), key=lambda node: node.id)


def listening_on(cluster):
    return [node for node in cluster.nodes if node.admin("PUBSUB", "NUMSUB", "news")[1]]


def subscribed(proxy):
    listener = proxy.client()
    listener.pipeline([("SUBSCRIBE", "news"), ("PSUBSCRIBE", "*s")])
    return listener


def assert_all_count(proxies, count):
    for proxy in proxies:
        publishers = [proxy.client() for _ in range(4)]
        wait_for(lambda: all(each("PUBLISH", "news", "x") == count for each in publishers), "the count")


@pytest.mark.threads
def test_old_and_new_proxies_count_alike_after_a_failover_and_a_crash(lab):
    cluster = lab.cluster(replicas=True)
    proxies = [lab.proxy(cluster, QUICK) for _ in range(2)]
    listeners = [subscribed(proxy) for proxy in proxies]
    for crash in (False, True):
        cluster.fail_over(home_of(cluster), crash=crash)
        wait_for(lambda: listening_on(cluster) == [home_of(cluster)], "the subscribers to move")
        proxies.append(lab.proxy(cluster, QUICK))
        assert_all_count(proxies, 2 * len(listeners))


@pytest.mark.threads
def test_a_subscriber_gets_each_message_once_while_the_home_node_changes(lab):
    cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
    first, slot = home_of(cluster), slot_of("a")
    owner, newcomer = cluster.owner[slot], cluster.grow(node_id=b"0" * 40)
    proxy = lab.proxy(cluster, QUICK)
    listener, publisher, sent = subscribed(proxy), first.client(), []
    assert listening_on(cluster) == [first]

    def has_arrived():
        """The messages reach the newcomer over the bus, and so later."""
        for _ in range(100):
            sent.append(b"%d" % len(sent))
            publisher.ok("PUBLISH", "news", sent[-1])
        return listening_on(cluster) == [home_of(cluster)]

    for target in (newcomer, owner):
        cluster.move(slot, target)
        wait_for(has_arrived, "the subscriber to move")
    publisher.ok("PUBLISH", "news", "end")
    heard = list(iter(lambda: listener.read()[-1], b"end"))
    assert heard == [message for message in sent for _ in range(2)]
    assert_all_count([proxy], 2)


def test_a_proxy_returns_to_a_home_node_that_it_could_not_reach(lab):
    cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
    home = home_of(cluster)
    proxy = lab.proxy(cluster)
    listener = subscribed(proxy)
    home.kill()
    wait_for(lambda: cluster.other_than(home).admin("PUBSUB", "NUMSUB", "news")[1], "the next node")
    home.start()
    wait_for(lambda: listening_on(cluster) == [home], "the subscriber to return")
    assert_all_count([proxy, lab.proxy(cluster)], 2)
    assert listener.read() == [b"message", b"news", b"x"]
