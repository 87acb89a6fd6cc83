"""Clients that leave in every state leave nothing behind, and their replies reach nobody else."""

import re
import socket
import struct

import pytest

from harness import encode, numbered, wait_for


def wire(*commands):
    return b"".join(encode(command.split()) for command in commands)


STATES = {
    "silent": b"",
    "inside a header": b"*3\r\n$3",
    "inside a value": b"*3\r\n$3\r\nSET\r\n$4\r\nlost\r\n$500000\r\n" + b"x" * 200_000,
    "inside an inline command": b"SET lost 1",
    "after a protocol error": wire("GET big") + b"*x\r\n",
    "with replies unread": wire("GET big") * 100,
    "with a long pipeline": wire("GET a") * 5000,
    "in a split command": wire("MGET big a b c", "SUNION a b c") * 20,
    "signing in": wire("AUTH default any", "HELLO 3 AUTH default other", "GET a"),
    "while its rights are asked": wire("CLIENT LIST", "PROXY NODES", "PROXY STATS"),
    "asking every node": wire("DBSIZE", "INFO", "CONFIG GET port"),
    "scanning": wire("SCAN 0 MATCH none*", "KEYS *"),
    "in a transaction": wire("WATCH a", "MULTI", "SET lost 1"),
    "in EXEC": wire("WATCH a", "MULTI", "GET a", "EXEC"),
    "blocked": wire("BLPOP queue 0", "SET lost 1"),
    "blocked across slots": wire("BLPOP queue other 0"),
    "blocked on a stream": wire("XREAD BLOCK 0 STREAMS stream $"),
    "waiting for replicas": wire("SET a 1", "WAIT 1 0"),
    "subscribed": wire("SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news"),
    "tracking": wire("HELLO 3", "CLIENT TRACKING ON", "GET a"),
}


def reset(client):
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()


def is_alone(client):
    return client.ok("CLIENT", "LIST").count(b"\n") == 1


def nodes_are_at_rest(cluster):
    def at_rest(node):
        lines = node.admin.ok("CLIENT", "LIST").splitlines()
        # Another proxy of the shared cluster may have links with NO-TOUCH.
        return all(re.search(rb" flags=[NT] .* sub=0 psub=0 ssub=0 ", line) for line in lines)

    return all(map(at_rest, cluster.nodes))


@pytest.mark.threads
@pytest.mark.parametrize("leave", [lambda client: client.close(), reset], ids=["close", "reset"])
@pytest.mark.parametrize("at_once", [True, False], ids=["at once", "later"])
def test_a_client_may_leave_in_any_state(lab, cluster, leave, at_once):
    cluster.load(numbered(500))
    cluster.run([("SET", "big", "x" * 200_000), ("SET", "{a}mine", "mine")])
    proxy = lab.proxy(cluster)
    witness = proxy.client()
    for state, request in STATES.items():
        client = proxy.client()
        client.write(request)
        for _ in range(0 if at_once else 10):
            assert witness("GET", "{a}mine") == b"mine", state
        leave(client)
        assert witness("GET", "{a}mine") == b"mine", state
        wait_for(lambda: is_alone(witness), f"a client to go that left {state}")
    wait_for(lambda: nodes_are_at_rest(cluster), "the nodes to have no blocked or subscribed link")
    assert witness.pipeline([("RPUSH", "queue", 1), ("LLEN", "queue"), ("EXISTS", "lost")]) == [1, 1, 0]


def test_a_client_that_only_stops_sending_gets_every_reply(client):
    client.write(wire("INCR a", "MGET a b") * 1000)
    client.socket.shutdown(socket.SHUT_WR)
    assert [client.read() for _ in range(2000)][-2:] == [1000, [b"1000", None]]
    assert client.is_closed()


def test_what_a_client_sent_before_it_left_still_runs(proxy):
    with proxy.client() as client:
        client.write(wire("CLIENT REPLY OFF", *["INCR a"] * 2000))
    wait_for(lambda: proxy.client()("GET", "a") == b"2000", "every write")


def test_clients_may_go_while_their_node_hangs_or_is_dead(lab):
    cluster = lab.cluster(options={"cluster-node-timeout": 60_000})
    hung, dead = cluster.node_of("a"), cluster.node_of("c")
    cluster.run([("SET", "a", "theirs"), ("SET", "{a}mine", "mine")])
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"timeout": "5m"}})
    witness = proxy.client()
    witness.ok("MGET", "a", "c")
    hung.freeze()
    dead.kill()
    requests = ["GET a", "GET c", "MGET a b c", "BLPOP {a}queue 0", "WATCH c", "DBSIZE", "KEYS *"]
    clients = [proxy.client() for _ in requests]
    for client, request in zip(clients, requests):
        client.write(wire("EXISTS b", request))
        assert client.read() == 0
    assert witness("CLIENT", "KILL", "TYPE", "normal") == len(clients)
    witness.send("GET", "{a}mine")
    hung.thaw()
    assert witness.read() == b"mine"
