"""What one client can make the proxy hold, and which limit it counts towards."""

import contextlib
import re
import signal
import socket
import threading
from pathlib import Path

import pytest

from harness import NIL_ARRAY, Error, encode, key_in_slot, numbered, slot_of, wait_for
from harness.conversation import blocked_clients, speaking

MIB = 1 << 20


@pytest.fixture
def limited(lab, cluster):
    return lambda **limits: lab.proxy(cluster, {"proxy": {"workers": 1}, "limits": limits})


def clients_by_worker(proxy, count):
    """That many clients on each of two workers. They go to the workers in turn if no other is left."""

    def has_clients():
        rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
        return any(row[1] == f"0100007F:{proxy.port:04X}" and row[3] in ("01", "08") for row in rows)

    wait_for(lambda: not has_clients(), "the first clients to be gone")
    clients = [proxy.client() for _ in range(2 * count)]
    return clients[::2], clients[1::2]


def bytes_received(cluster):
    return sum(int(node.admin.info("stats")["total_net_input_bytes"]) for node in cluster.nodes)


@pytest.mark.parametrize(
    "conversation",
    [
        "XADD a 1 f v; XADD a 2 f v; XADD b 1 f v; XREAD COUNT 2 COUNT 1 STREAMS a b 0 0",
        "XREAD COUNT x COUNT 1 STREAMS a b 0 0; XREAD NOACK STREAMS a b 0 0; XREAD x y STREAMS a b 0 0",
        "XREAD STREAMS a b 0 0 0; XREAD COUNT STREAMS a b 0 0; XREAD GROUP g c STREAMS a b 0 0",
        "SADD a 1 2 3; SADD b 1; ~SDIFF a b b c b; SDIFF a b a a",
    ],
)
def test_a_split_command_with_repeats_answers_as_one_server(alike, conversation):
    alike(conversation)


def test_a_split_command_repeats_neither_options_nor_keys(cluster, client):
    streams = numbered(500)
    command = ["XREAD", *["COUNT", 1] * 1000, "STREAMS", *streams, *[0] * len(streams)]
    before = bytes_received(cluster)
    client.ok(*command)
    assert bytes_received(cluster) - before < 5 * len(encode(command))
    client.ok("SDIFF", "a", *["b"] * 1000)
    assert cluster.calls("sdiff") == 2


def test_a_long_transaction_carries_each_script_once(cluster, client):
    sha = client("SCRIPT", "LOAD", "return redis.call('incr', KEYS[1]) --" + "x" * 100_000)
    cluster.everywhere("SCRIPT", "FLUSH")
    before = bytes_received(cluster)
    assert client.pipeline([["MULTI"], *[("EVALSHA", sha, 1, "a")] * 3000, ["EXEC"]])[-1][-1] == 3000
    assert bytes_received(cluster) - before < MIB


def test_many_parts_on_a_moving_slot_are_all_answered(lab):
    cluster = lab.cluster()
    client = lab.proxy(cluster, {"cluster": {"timeout": "60s"}}).client(60)
    streams = numbered(10_000, b"{a}") + numbered(10_000)
    cluster.run([("XADD", key, "1-1", "f", "v") for key in (streams[5], streams[-5])])
    cluster.open_move(slot_of("a"), cluster.other_than(cluster.node_of("a")))
    found = client("XREAD", "STREAMS", *streams, *[0] * 20_000)
    assert [key for key, _ in found] == [streams[5], streams[-5]]


@pytest.mark.parametrize(
    "greed",
    [
        [("BLPOP", *numbered(40), 0)],
        [("WATCH", key) for key in numbered(40)],
        [("PSUBSCRIBE", "*"), ("HELLO", 3)],
        [("CLIENT", "TRACKING", "ON"), ("MGET", "a", "b", "c"), ("WATCH", "a"), ("BLPOP", "a", 0)],
    ],
    ids=["pop", "watch", "subscribe", "track"],
)
def test_no_client_takes_every_private_link(cluster, limited, greed):
    wait_for(lambda: blocked_clients(*cluster.primaries) == 0)
    proxy = limited(private_links=3)
    greedy, other = speaking(proxy, 3), proxy.client()
    greedy.write(b"".join(map(encode, greed)))
    wait_for(lambda: b"respan_private_links 0" not in other("PROXY", "STATS"))
    for _ in range(20):
        other.ok("BLPOP", "mine", 0.001)
    other.ok("SUBSCRIBE", "news")


def test_no_client_takes_every_private_link_after_a_reload_has_lowered_their_number(cluster, limited):
    wait_for(lambda: blocked_clients(*cluster.primaries) == 0)
    proxy, value = limited(private_links=100), b"x" * 2 * MIB
    greedy, other = speaking(proxy, 3), proxy.client()
    greedy.ok("MSET", "a", value, "b", value, "c", value)
    proxy.reload({"limits": {"private_links": 3}})
    proxy.await_log("reloaded the configuration")
    greedy.ok("CLIENT", "TRACKING", "ON")
    greedy("MGET", "a", "b", "c")
    other.ok("BLPOP", "mine", 0.001)


def test_a_pop_with_more_keys_than_links_still_hears_of_each(limited):
    proxy, queues = limited(private_links=4), numbered(30)
    waiting, other = proxy.client(), proxy.client()
    waiting.send("BLPOP", *queues, 0)
    wait_for(lambda: b"respan_private_links 2" in other("PROXY", "STATS"))
    other.ok("RPUSH", queues[-1], "x")
    assert waiting.read() == [queues[-1], b"x"]


def test_the_huge_parts_of_one_command_take_turns_with_few_links(limited):
    client, keys = limited(private_links=2).client(), [key_in_slot(n * 3000) for n in range(5)]
    assert client("MSET", *(word for key in keys for word in (key, b"x" * 2 * MIB))) == "OK"
    assert client("EXISTS", *keys) == 5


@pytest.mark.parametrize("command", ["WATCH", "SSUBSCRIBE"])
def test_what_a_client_leaves_with_the_proxy_counts_as_its_memory(limited, command):
    proxy = limited(total_buffer_memory="8mb")
    greedy, other = proxy.client(), proxy.client()
    for count in range(100):
        try:
            if isinstance(greedy(command, b"{a}%d" % count + b"x" * 200_000), Error):
                break
        except ConnectionError:
            break
    assert 10 < count < 45 and other("PING") == "PONG"
    proxy.await_log("total_buffer_memory")


def test_replies_do_not_count_as_messages(limited):
    proxy = limited(subscriber_output="64kb")
    reader, writer = speaking(proxy, 3), proxy.client()
    writer.ok("SETRANGE", "big", 16 * MIB, "x")
    reader.pipeline([("CLIENT", "TRACKING", "ON"), ("GET", "a")])
    reader.send("GET", "big")
    reader.stream.peek(1)
    writer.ok("SET", "a", 1)
    assert len(reader.read()) == 16 * MIB + 1
    assert reader.read() == ("push", [b"invalidate", [b"a"]])


def test_messages_do_not_count_as_replies(limited):
    proxy = limited(output_buffer="1kb", reply_nesting=1)
    subscriber, publisher = proxy.client(), proxy.client()
    subscriber("SUBSCRIBE", "news")
    publisher.ok("PUBLISH", "news", "x" * 100_000)
    subscriber.send("PING")
    assert sorted(len(subscriber.read()[-1]) for _ in range(2)) == [0, 100_000]


def test_a_subscription_to_events_is_whole_or_refused(limited):
    client = limited(private_links=3).client()
    assert "private links" in client.error("PSUBSCRIBE", "__keyspace@0__:*")
    assert client("SUBSCRIBE", "news") == [b"subscribe", b"news", 1]


def test_a_subscriber_gets_back_a_link_that_it_has_lost(cluster, limited):
    proxy = limited(private_links=4)
    subscriber, publisher, watchers = proxy.client(), proxy.client(), [proxy.client(), proxy.client()]
    subscriber.pipeline([("SSUBSCRIBE", "a"), ("SSUBSCRIBE", "b")])
    assert [watcher("WATCH", "c") for watcher in watchers] == ["OK"] * 2
    assert cluster.node_of("a").admin("CLIENT", "KILL", "TYPE", "pubsub") == 1
    wait_for(lambda: publisher("SPUBLISH", "a", "back") == 1, "the subscription")
    assert subscriber.read() == [b"smessage", b"a", b"back"]


def test_a_transaction_that_cannot_block_needs_no_private_link(limited):
    proxy = limited(private_links=1)
    watcher, client = proxy.client(), proxy.client()
    watcher.ok("WATCH", "b")
    assert client.pipeline([["MULTI"], ("INCR", "a"), ("XREAD", "STREAMS", "{a}s", 0), ["EXEC"]])[-1][0] == 1


def test_links_that_a_client_is_giving_back_do_not_let_it_take_more(cluster, limited):
    proxy, node = limited(private_links=3), cluster.node_of("a")
    greedy, other = proxy.client(), proxy.client()
    assert greedy.pipeline([("WATCH", "a"), ("WATCH", cluster.key_on(node))]) == ["OK", "OK"]
    node.freeze()
    try:
        assert greedy.pipeline([["UNWATCH"], ("WATCH", "b")]) == ["OK", "OK"]
        assert other("BLPOP", "c", 0.001) == NIL_ARRAY
    finally:
        node.thaw()


def test_a_read_that_finds_no_private_link_says_so(limited):
    proxy = limited(private_links=1)
    holder, reader = proxy.client(), proxy.client()
    holder.ok("WATCH", "b")
    assert "private_links" in reader.error("XREAD", "BLOCK", 1, "STREAMS", "a", "$")


def test_looking_up_the_ends_of_streams_holds_no_entries(cluster, limited):
    streams = numbered(20, b"{a}")
    cluster.run(("XADD", key, "*", "f", "x" * 100_000) for key in streams)
    client = limited(output_buffer="1mb").client()
    assert client("XREAD", "BLOCK", 1, "STREAMS", *streams, *"$" * 20) == NIL_ARRAY


def test_no_bystander_is_closed_for_what_a_shed_client_had_popped(cluster, limited):
    proxy = limited(total_buffer_memory="40mb")
    cluster.run(("RPUSH", "a", b"x" * 12 * MIB) for _ in range(5))
    bystanders, poppers = [proxy.client() for _ in range(5)], [proxy.client() for _ in range(5)]
    for client in bystanders:
        client.pipeline([["MULTI"], ("SET", "b", "x" * 3000)])
    for client in poppers:
        client.send("BLPOP", "a", 0)
        client.stream.peek(1)
    proxy.await_log("total_buffer_memory")
    assert [client("EXEC") for client in bystanders] == [["OK"]] * 5


@pytest.mark.parametrize("workers, readers", [(1, 1), (3, 3)])
def test_no_bystander_is_closed_for_replies_that_are_still_arriving(lab, cluster, workers, readers):
    proxy = lab.proxy(cluster, {"proxy": {"workers": workers}, "limits": {"total_buffer_memory": "8mb"}})
    cluster.run(("SETRANGE", key, 30 * MIB, "x") for key in "abc")
    bystanders, clients = [proxy.client() for _ in range(6)], [proxy.client() for _ in range(readers)]
    for client in bystanders:
        client.pipeline([("MGET", "{a}x", "{b}x", "{c}x"), ["MULTI"], ("SET", "d", "x" * 3000)])
    proxy.freeze()
    for client in clients:
        client.write(b"".join(encode(["GET", key]) for key in "abc"))
    proxy.thaw()
    wait_for(lambda: proxy.log().count("total_buffer_memory") >= readers, "the readers to be closed")
    assert [client("EXEC") for client in bystanders] == [["OK"]] * 6


@pytest.mark.parametrize("size", [4 * MIB, 30 * MIB])
def test_no_bystander_is_closed_for_a_client_of_another_worker(lab, cluster, size):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 2}, "limits": {"total_buffer_memory": "8mb"}})
    cluster.run([("SETRANGE", "a", size, "x")])
    bystanders, (heavy, *_) = clients_by_worker(proxy, 100)
    for client in bystanders:
        client.pipeline([["MULTI"], ("SET", "d", "x" * 50_000)])
    assert "total_buffer_memory" not in proxy.log()
    heavy.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    heavy.write(encode(["GET", "a"]) * 3)
    proxy.await_log("total_buffer_memory")
    assert [client("EXEC") for client in bystanders] == [["OK"]] * 100


def test_no_bystander_is_closed_for_what_is_left_on_a_worker_without_clients(lab):
    cluster = lab.cluster(1)
    fake, awake = lab.fake_node(cluster), threading.Event()
    limits = {"total_buffer_memory": "30mb"}
    proxy = lab.proxy(cluster, {"proxy": {"workers": 2}, "cluster": {"timeout": "1m"}, "limits": limits})
    bystanders, leavers = clients_by_worker(proxy, 200)
    ids = [client("CLIENT", "ID") for client in leavers]
    fake.on("GET", lambda peer: awake.wait(30) and b"$-1\r\n")
    leavers[0].send("GET", "a")
    wait_for(lambda: fake.received("GET"), "the node to stall")
    for client in leavers[1:]:
        client.send("SET", "a", b"x" * 60_000)
    wait_for(lambda: bystanders[0]("CLIENT", "LIST").count(b"cmd=set") == len(leavers) - 1, "the writes")
    for id in ids:
        bystanders[0].ok("CLIENT", "KILL", "ID", id)
    for client in bystanders:
        client.pipeline([["MULTI"], ("SET", "d", "x" * 100_000)])
    awake.set()
    assert [client("DISCARD") for client in bystanders] == ["OK"] * 200


def test_the_total_holds_during_a_drain(lab, cluster):
    settings = {"proxy": {"workers": 2, "drain_timeout": "1m"}, "limits": {"total_buffer_memory": "8mb"}}
    proxy = lab.proxy(cluster, settings)
    quiet, growing = clients_by_worker(proxy, 100)
    for client in quiet + growing:
        client.pipeline([["MULTI"], ("SET", "d", "x" * (30_000 if client in quiet else 1))])
    proxy.signal(signal.SIGTERM)
    proxy.await_log("drain")
    for client in growing[:20]:
        client.send("SET", "d", b"x" * MIB)
    proxy.await_log("total_buffer_memory")
    assert [client("EXEC") for client in quiet] == [["OK"]] * 100
    proxy.close_clients()
    proxy.await_exit()


def test_a_spared_client_goes_last_while_a_reply_arrives(lab):
    cluster = lab.cluster(1)
    fake = lab.fake_node(cluster)
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "limits": {"total_buffer_memory": "16mb"}})
    spared, reader, *others = (proxy.client() for _ in range(16))
    spared.pipeline([("CLIENT", "NO-EVICT", "ON"), ["MULTI"], *[("SET", "d", "x" * 100_000)] * 105])
    for client in others:
        client.pipeline([["MULTI"], ("SET", "d", "x" * 250_000)])
    assert "total_buffer_memory" not in proxy.log()
    fake.on("GET", lambda peer: b"$%d\r\n%s\r\n" % (4 * MIB, b"x" * 4 * MIB))
    reader.send("GET", "a")
    with contextlib.suppress(OSError, EOFError):  # It may itself be closed, once the reply is its own.
        reader.read()
    assert spared("DISCARD") == "OK"


def test_a_put_back_that_waits_exempts_no_client_from_the_total(lab):
    cluster = lab.cluster(1)
    settings = {"proxy": {"workers": 1}, "limits": {"total_buffer_memory": "32mb"}}
    proxy, node = lab.proxy(cluster, settings), cluster.primaries[0]
    popper, hoarders = proxy.client(), [proxy.client() for _ in range(15)]
    node.admin.ok("RPUSH", "a", b"x" * 12 * MIB)
    popper.send("BLPOP", "a", 0)
    popper.stream.peek(1)
    node.admin.ok("CONFIG", "SET", "maxmemory", 1)
    popper.close()
    wait_for(lambda: "errorstat_OOM" in node.admin.info("errorstats"), "the first try")
    for client in hoarders:
        with contextlib.suppress(OSError, EOFError):
            client.pipeline([["MULTI"], ("SET", "b", b"x" * 5 * MIB)])
    assert "total_buffer_memory" in proxy.log()
    node.admin.ok("CONFIG", "SET", "maxmemory", 0)
    wait_for(lambda: node.admin("LLEN", "a") == 1, "the element")


def test_messages_that_were_read_count_no_longer(cluster, limited):
    proxy = limited(subscriber_output="1mb")
    cluster.run([("SADD", key, *numbered(20, key.encode() * 100_000)) for key in "ab"])
    reader, writer = speaking(proxy, 3), proxy.client()
    writer.ok("SETRANGE", "big", 16 * MIB, "x")
    reader("SUBSCRIBE", "news")
    cluster.node_of("b").freeze()
    reader.send("SINTER", "a", "b")
    wait_for(lambda: re.search(rb"omem=\d{7}", writer("CLIENT", "LIST")), "one part to be held")
    cluster.node_of("c").admin.ok("PUBLISH", "news", "x")
    cluster.node_of("b").thaw()
    reader.read(), reader.read()
    for _ in range(15):
        writer.ok("PUBLISH", "news", "x" * 100_000)
        reader.read()
    reader.send("GET", "big")
    reader.stream.peek(1)
    writer.ok("PUBLISH", "news", "last")
    assert len(reader.read()) > 16 * MIB and reader.read()[1][2] == b"last"
