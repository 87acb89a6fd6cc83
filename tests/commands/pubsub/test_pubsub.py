"""Channels, patterns, shard channels and keyspace events."""

import pytest

from harness import numbered, slot_of, wait_for
from harness.conversation import speaking


def subscribed(server, *command):
    client = server.client()
    client.send(*command)
    assert [client.read()[1] for _ in command[1:]] == [name.encode() for name in command[1:]]
    return client


def heard_until(listener, last):
    return list(iter(lambda: listener.read()[-1], last))


@pytest.mark.parametrize(
    "conversation",
    [
        "SUBSCRIBE; PUBLISH a m; SPUBLISH a m; SUBSCRIBE a; PUNSUBSCRIBE x; SUNSUBSCRIBE; PUNSUBSCRIBE",
        "SUBSCRIBE a; SUBSCRIBE a; PSUBSCRIBE a*; SSUBSCRIBE a; PING; PING x; GET a; UNSUBSCRIBE b",
        "SUBSCRIBE a; PSUBSCRIBE *; UNSUBSCRIBE; PUNSUBSCRIBE; GET a; SUBSCRIBE a; RESET; GET a",
    ],
)
def test_it_answers_as_one_server(alike, conversation):
    alike(conversation)


def test_unsubscribing_from_nothing_is_confirmed(client):
    assert client("UNSUBSCRIBE") == [b"unsubscribe", None, 0]
    assert client("SUNSUBSCRIBE", "a") == [b"sunsubscribe", b"a", 0]


@pytest.mark.threads
def test_each_message_comes_once_and_in_order(server, protocol):
    listener, publisher = speaking(server, protocol), server.client()
    listener.pipeline([("SUBSCRIBE", "news"), ("PSUBSCRIBE", "*s")])
    messages = numbered(200)
    assert set(publisher.pipeline(("PUBLISH", "news", message) for message in messages)) == {2}
    for message in messages:
        for expected in ([b"message", b"news", message], [b"pmessage", b"*s", b"news", message]):
            assert listener.read() == (expected if protocol == 2 else ("push", expected))


def test_shard_channels_may_lie_in_several_slots(server):
    listener, publisher = subscribed(server, "SSUBSCRIBE", "a", "b", "c"), server.client()
    for channel in (b"a", b"b", b"c"):
        assert publisher("SPUBLISH", channel, "m") == 1
        assert listener.read() == [b"smessage", channel, b"m"]


def test_pubsub_counts_subscribers_on_every_node(server):
    client = server.client()
    wait_for(lambda: client("PUBSUB", "NUMPAT") == 0)
    commands = ["SUBSCRIBE n:1 n:2", "SUBSCRIBE n:1 __keyevent@0__:x", "SSUBSCRIBE s:a s:b", "PSUBSCRIBE *"]
    listeners = [subscribed(server, *command.split()) for command in commands]
    assert sorted(client("PUBSUB", "CHANNELS", "n:*")) == [b"n:1", b"n:2"]
    assert sorted(client("PUBSUB", "SHARDCHANNELS", "s:*")) == [b"s:a", b"s:b"]
    assert client("PUBSUB", "NUMSUB", "n:1", "none", "__keyevent@0__:x")[1::2] == [2, 0, 1]
    assert client("PUBSUB", "SHARDNUMSUB", "s:a", "s:b")[1::2] == [1, 1]
    assert client("PUBSUB", "NUMPAT") == 1
    for listener in listeners:
        listener.close()
    wait_for(lambda: client("PUBSUB", "CHANNELS") == client("PUBSUB", "SHARDCHANNELS") == [])


def test_a_resp3_subscriber_runs_other_commands_and_hears_while_blocked(server):
    listener, other = speaking(server, 3), server.client()
    listener.ok("SUBSCRIBE", "news")
    assert listener.pipeline([("SET", "a", 1), ("MGET", "a", "b")]) == ["OK", [b"1", ("_", b"")]]
    listener.send("BLPOP", "queue", 0)
    wait_for(lambda: b"cmd=blpop" in other("CLIENT", "LIST", "TYPE", "pubsub"))
    other.ok("PUBLISH", "news", "m")
    assert listener.read() == ("push", [b"message", b"news", b"m"])


@pytest.mark.parametrize("channel", ["__keyspace@0__:a", "__keyevent@0__:expired"])
def test_a_message_that_looks_like_an_event_comes_once(cluster, proxy, channel):
    listener, publisher = subscribed(proxy, "SUBSCRIBE", channel), proxy.client()
    publisher.ok("PUBLISH", channel, "once")
    # This one is not the proxy's, so every primary passes it on, after the first.
    home = next(node for node in cluster.primaries if node.calls("publish"))
    home.admin.ok("PUBLISH", channel, "end")
    heard = []
    while heard.count(b"end") < 3:
        heard.append(listener.read()[-1])
    assert heard.count(b"once") == 1


def test_keyspace_events_come_from_every_primary_even_a_new_one(lab):
    cluster = lab.cluster(options={"notify-keyspace-events": "E$"})
    proxy = lab.proxy(cluster)
    listener, writer = subscribed(proxy, "PSUBSCRIBE", "__key*"), proxy.client()
    keys = numbered(30) + [b"a"]
    for _ in range(2):
        writer.pipeline(("SET", key, 1) for key in keys)
        assert sorted(listener.read()[-1] for _ in keys) == sorted(keys)
        if len(cluster.primaries) == 3:
            cluster.move(slot_of("a"), node := cluster.grow())
            wait_for(lambda: node.admin("PUBSUB", "NUMPAT") == 1)
    assert listener("PING") == [b"pong", b""]


def test_subscriptions_are_restored_after_a_slot_move_and_a_crash(lab):
    cluster = lab.cluster(replicas=True)
    proxy = lab.proxy(cluster)
    publisher = proxy.client()
    kinds = [("SUBSCRIBE", "PUBLISH"), ("PSUBSCRIBE", "PUBLISH"), ("SSUBSCRIBE", "SPUBLISH")]
    listeners = [(subscribed(proxy, kind, name), verb, name) for (kind, verb), name in zip(kinds, "cba")]

    def assert_all_hear_once():
        for listener, publish, name in listeners:
            wait_for(lambda: publisher(publish, name, "probe") == 1, "the subscription")
            publisher.pipeline([(publish, name, "once"), (publish, name, "end")])
            assert [message for message in heard_until(listener, b"end") if message != b"probe"] == [b"once"]

    home = cluster.home
    cluster.move(slot_of("a"), cluster.other_than(cluster.node_of("a")))
    cluster.move(slot_of("a"), home)
    assert_all_hear_once()
    cluster.fail_over(home, crash=True)
    assert_all_hear_once()


def test_a_planned_failover_loses_and_doubles_no_message(lab):
    cluster = lab.cluster(replicas=True)
    proxy = lab.proxy(cluster)
    listener, publisher = subscribed(proxy, "SUBSCRIBE", "news"), proxy.client()
    home = cluster.home
    channel = cluster.key_on(home).decode()
    shard_listener = subscribed(proxy, "SSUBSCRIBE", channel)
    cluster.fail_over(home)
    wait_for(lambda: publisher("PUBSUB", "SHARDNUMSUB", channel)[1] == 1)
    for each, verb, name in [(listener, "PUBLISH", "news"), (shard_listener, "SPUBLISH", channel)]:
        publisher.pipeline([(verb, name, "once"), (verb, name, "end")])
        assert heard_until(each, b"end") == [b"once"]


@pytest.mark.threads
def test_a_subscriber_that_signs_in_again_misses_nothing_and_has_the_new_user_s_rights(lab):
    cluster = lab.cluster(2)
    cluster.everywhere("ACL", "SETUSER", "wide", "on", *(f">p{n}" for n in range(20)), "&*", "+@all")
    cluster.everywhere("ACL", "SETUSER", "narrow", "on", ">p", "&news", "+@all")
    proxy = lab.proxy(cluster)
    subscriber, publisher = proxy.client(), proxy.client()
    subscriber.pipeline([("HELLO", 3, "AUTH", "wide", "p0"), ("SUBSCRIBE", "news"), ("SSUBSCRIBE", "news")])
    for n, credentials in enumerate([*(("wide", f"p{n}") for n in range(20)), ("narrow", "p")]):
        subscriber.ok("AUTH", *credentials)
        for command in ("PUBLISH", "SPUBLISH"):
            publisher.ok(command, "news", n)
            assert subscriber.read()[1][1:] == [b"news", b"%d" % n]
    assert subscriber.error("SUBSCRIBE", "other").startswith("NOPERM")
    cluster.everywhere("ACL", "DELUSER", "wide")
    assert publisher("SPUBLISH", "news", "last") == 1 and subscriber.read()[1][2] == b"last"
