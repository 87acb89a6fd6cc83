"""Commands reach their keys' node, and replies come back whole and in order."""

import random
import socket
import threading

import pytest

from harness import encode, numbered, slot_of


def test_a_deep_pipeline_over_every_node_keeps_its_order(client):
    keys = numbered(3000)
    replies = client.pipeline(c for key in keys for c in (("SET", key, key), ("PING",), ("GET", key)))
    assert replies == [reply for key in keys for reply in ("OK", "PONG", key)]


def test_any_key_goes_straight_to_its_owner(cluster, client):
    chance = random.Random(1)
    keys = {bytes(chance.choices(b"{}{}ab\0\r\n\xff", k=chance.randrange(12))) for _ in range(2000)}
    assert client.pipeline(("SET", key, key) for key in keys) == ["OK"] * len(keys)
    assert all(cluster.node_of(key).admin("GET", key) == key for key in keys)
    assert not any("errorstat_MOVED" in node.admin.info("errorstats") for node in cluster.primaries)


@pytest.mark.parametrize(
    "command",
    [
        ("EVAL", "return 1", 1, "K"),
        ("OBJECT", "FREQ", "K"),
        ("MEMORY", "USAGE", "K"),
        ("ZUNION", 2, "K", "K2"),
        ("LMPOP", 1, "K", "LEFT"),
        ("BITOP", "NOT", "K", "K2"),
        ("XREAD", "COUNT", 1, "STREAMS", "K", 0),
        ("GEORADIUS", "K", 0, 0, 1, "km", "STORE", "K2"),
    ],
    ids=lambda command: command[0],
)
def test_keys_are_found_wherever_they_stand(cluster, client, standalone, command):
    for node in cluster.primaries:
        key = cluster.key_on(node)
        words = [{"K": key, "K2": key + b"2"}.get(word, word) for word in command]
        assert client(*words) == standalone.admin(*words)
    assert not any("errorstat_MOVED" in node.admin.info("errorstats") for node in cluster.primaries)


@pytest.mark.parametrize("size", [0, 4095, 16 << 10, 128 << 10, 1 << 20, 20 << 20])
def test_values_of_any_size_come_back_unchanged(client, size):
    values = {key: random.Random(key).randbytes(size) for key in numbered(3)}
    assert client.pipeline(("SET", key, value) for key, value in values.items()) == ["OK"] * 3
    assert client.pipeline(("GET", key) for key in values) == list(values.values())
    assert client("MGET", *values) == list(values.values())


def test_packet_boundaries_do_not_matter(client):
    for byte in encode(("SET", "a", "1\r\n")) + b"\r\n*0\r\nGET a\nECHO 'b c'\r\n":
        client.write(bytes([byte]))
    assert [client.read() for _ in range(3)] == ["OK", b"1\r\n", b"b c"]


def test_a_client_that_has_stopped_writing_gets_its_replies(client):
    client.write(b"".join(encode(("INCR", "n")) for _ in range(2000)))
    client.socket.shutdown(socket.SHUT_WR)
    assert [client.read() for _ in range(2000)] == list(range(1, 2001))
    assert client.is_closed()


@pytest.mark.threads
def test_concurrent_clients_each_get_their_own_replies(proxy):
    def converse(name):
        keys = numbered(300, b"%d:" % name)
        replies = proxy.client().pipeline(c for key in keys for c in (("SET", key, key), ("GET", key)))
        correct[name] = replies[1::2] == keys

    correct = {}
    threads = [threading.Thread(target=converse, args=(name,)) for name in range(20)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert correct == dict.fromkeys(range(20), True)


@pytest.mark.parametrize(
    "request_",
    [b"*x\r\n", b"*1\r\n$-5\r\n", b"*1\r\n:1\r\n", b"*9999999999\r\n", b"*1\r\n$9999999999\r\n", b'"a\r\n'],
)
def test_malformed_input_closes_one_connection_after_the_replies_owed(server, request_):
    bystander, client = server.client(), server.client()
    client.write(encode(("INCR", "a")) + encode(("INCR", "b")) + request_ + encode(("INCR", "a")))
    assert [client.read(), client.read()] == [1, 1]
    assert client.read().startswith("ERR Protocol error")
    assert client.is_closed()
    assert bystander("GET", "a") == b"1"


def test_the_body_of_an_http_request_is_not_run(proxy):
    browser = proxy.client()
    browser.write(b"POST / HTTP/1.1\r\nHost: x\r\n\r\nSET a 1\r\n")
    assert browser.is_closed()
    assert proxy.client()("GET", "a") is None


def test_ask_and_moved_are_followed(lab):
    cluster = lab.cluster()
    client = lab.proxy(cluster, {"cluster": {"refresh_interval": "1m"}}).client()
    keys, target = sorted(cluster.load(numbered(10, b"{a}"))), cluster.other_than(cluster.node_of("a"))
    cluster.open_move(slot_of("a"), target)
    cluster.move_keys(slot_of("a"), target, 5)
    assert client.pipeline(("APPEND", key, "1") for key in keys) == [2] * 10
    cluster.close_move(slot_of("a"), target)
    assert client.pipeline(("GET", key) for key in keys) == [b"v1"] * 10
