"""What a blocking pop takes is delivered or put back. The keys a, b and c have a primary each."""

import re
import signal
import socket

import pytest

from harness import NIL_ARRAY, Client, encode, wait_for
from harness.conversation import blocked_clients, speaking

LIST = ("RPUSH", "a", 1, 2, 3), ("LRANGE", "a", 0, -1)
SORTED_SET = ("ZADD", "a", 1.5, "x", 2, "y", "inf", "z"), ("ZRANGE", "a", 0, -1, "WITHSCORES")
POPS = {
    "BLPOP a 0": LIST,
    "BRPOP a 0": LIST,
    "BLPOP b a 0": LIST,
    "BRPOP b a 0": LIST,
    "BLMPOP 0 2 {a}b a LEFT COUNT 2": LIST,
    "BLMPOP 0 1 a RIGHT COUNT 3": LIST,
    "BZPOPMIN a 0": SORTED_SET,
    "BZPOPMAX a 0": SORTED_SET,
    "BZMPOP 0 1 a MAX COUNT 2": SORTED_SET,
    "LMPOP 2 b a RIGHT COUNT 2": LIST,
    "BLMPOP 0 2 b a LEFT COUNT 2": LIST,
    "BZPOPMAX b a 0": SORTED_SET,
    "BZMPOP 0 2 b a MIN COUNT 3": SORTED_SET,
}


def wire(*commands):
    return b"".join(encode(command.split()) for command in commands)


def read_to_the_end(client):
    replies = []
    while not client.is_closed():
        replies.append(client.read())
    return replies


@pytest.fixture
def quiet_proxy(lab, cluster):
    wait_for(lambda: blocked_clients(*cluster.primaries) == 0)
    return lab.proxy(cluster, {"proxy": {"workers": 1}})


def test_commands_after_one_that_did_not_really_block_still_run(proxy, standalone):
    commands = ["RPUSH a 1 2 3", "BLPOP a 0", "BLPOP b a 0", "BLPOP a x", "XADD c 1-1 f v", "WAIT 0 0"]
    commands += ["XREAD BLOCK 0 STREAMS c 0", "BLMOVE a {a}b LEFT LEFT 0", "INCR n", "BLPOP a 0", "INCR n"]
    heard = []
    for server in (proxy, standalone):
        client = server.client()
        server.freeze()
        client.write(wire(*commands))
        client.socket.shutdown(socket.SHUT_WR)
        server.thaw()
        heard.append((read_to_the_end(client), server.client()("GET", "n")))
    assert heard[0] == heard[1] and len(heard[0][0]) == len(commands) - 2


@pytest.mark.parametrize("pop", POPS)
def test_what_is_popped_for_a_client_that_has_closed_goes_back(cluster, quiet_proxy, protocol, pop):
    (fill, show), node = POPS[pop], cluster.node_of("a")
    witness, client = quiet_proxy.client(), speaking(quiet_proxy, protocol)
    before = node.admin.pipeline([fill, show])[1]
    quiet_proxy.freeze()
    client.write(wire(pop, "INCR n"))
    client.close()
    quiet_proxy.thaw()
    wait_for(lambda: witness("GET", "n") == b"1" and node.admin(*show) == before, "the elements to return")


@pytest.mark.parametrize("pop", ["BLPOP a 0", "BLPOP b a 0", "BZMPOP 0 1 a MAX COUNT 2"])
@pytest.mark.parametrize("leaving", ["close", "close with input queued", "kill", "stop"])
def test_an_element_that_arrives_as_its_client_goes_is_kept(lab, cluster, pop, leaving):
    wait_for(lambda: blocked_clients(*cluster.primaries) == 0)
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1, "drain_timeout": 0}})
    (fill, show), node = POPS[pop], cluster.node_of("a")
    before = node.admin.pipeline([fill, show, ("DEL", "a")])[1]
    client, killer = proxy.client(), proxy.client()
    number, _ = client("CLIENT", "ID"), killer("CLIENT", "KILL", "ID", 999999)
    client.write(wire(pop) + wire("GET x") * (200_000 if "queued" in leaving else 0))
    wait_for(lambda: blocked_clients(node) == 1)
    if leaving.startswith("close"):
        wait_for(lambda: b"qbuf=4000000 " in killer("CLIENT", "LIST") or "queued" not in leaving)
        proxy.freeze()
        node.admin.ok(*fill)
        client.close()
        proxy.thaw()
    else:
        node.freeze()
        node.admin.send(*fill)
        if leaving == "kill":
            killer.ok("CLIENT", "KILL", "ID", number)
        else:
            proxy.signal(signal.SIGTERM)
        try:
            assert read_to_the_end(client) in ([], [NIL_ARRAY])
        finally:
            node.thaw()
            node.admin.read()
    if leaving == "stop":
        assert proxy.await_exit() == 0
    wait_for(lambda: blocked_clients(*cluster.primaries) == 0 and node.admin(*show) == before, "the elements")


def test_a_client_on_a_unix_socket_gets_its_element_or_leaves_it(lab, cluster):
    path, port = lab.folder() / "socket", lab.port()
    proxy = lab.proxy(cluster, {"proxy": {"listen": [f"127.0.0.1:{port}", path]}}, port=port)
    witness = proxy.client()
    witness.ok("RPUSH", "a", 1, 2)
    half, whole = Client(path), Client(path)
    half.send("BLPOP", "a", 0)
    half.socket.shutdown(socket.SHUT_WR)
    assert read_to_the_end(half) == [[b"a", b"1"]]
    proxy.freeze()
    whole.write(wire("BLPOP a 0", "INCR n"))
    whole.close()
    proxy.thaw()
    wait_for(lambda: witness.pipeline([("GET", "n"), ("LRANGE", "a", 0, -1)]) == [b"1", [b"2"]])


def test_a_drain_runs_what_follows_a_pop_that_did_not_block(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"drain_timeout": "20s"}})
    client = proxy.client()
    client.pipeline([("RPUSH", "a", 1, 2), ("WATCH", "c")])
    proxy.signal(signal.SIGTERM)
    proxy.await_log("draining")
    client.write(wire("BLPOP a 0", "BLPOP b a 0", "INCR n", "BLPOP a 0", "INCR n"))
    assert read_to_the_end(client) == [[b"a", b"1"], [b"a", b"2"], 1, NIL_ARRAY]
    assert proxy.await_exit() == 0


def test_a_wait_ends_although_the_proxy_may_not_unblock(lab):
    cluster = lab.cluster(1)
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">p", "+@all", "-client|unblock")
    proxy = lab.proxy(cluster, {"cluster": {"user": "own", "password": "p"}})
    client, other = proxy.client(), proxy.client()
    number = client("CLIENT", "ID")
    client.send("BLPOP", "a", 0)
    wait_for(lambda: blocked_clients(*cluster.primaries) == 1)
    assert [other("CLIENT", "UNBLOCK", number), client.read()] == [1, NIL_ARRAY]
    assert client.pipeline([("RPUSH", "a", 1), ("LLEN", "a")]) == [1, 1]


def test_unblocking_a_pop_that_waits_for_a_pause_to_end_harms_no_node(lab):
    cluster = lab.cluster(1)
    proxy, node = lab.proxy(cluster), cluster.primaries[0]
    client, other = proxy.client(), proxy.client()
    number = client("CLIENT", "ID")
    node.admin.ok("CLIENT", "PAUSE", 30_000, "WRITE")
    client.send("BLPOP", "a", 0)
    wait_for(lambda: blocked_clients(node) == 1)
    assert other("CLIENT", "UNBLOCK", number) == 1
    wait_for(lambda: node.calls("client|unblock") > 1)
    node.admin.ok("CLIENT", "UNPAUSE")
    assert client.read() == NIL_ARRAY
    assert client.pipeline([("RPUSH", "a", 1), ("LLEN", "a")]) == [1, 1]


def test_several_pops_of_a_client_that_has_closed_keep_the_list_s_order(quiet_proxy):
    witness = quiet_proxy.client()
    witness.ok("RPUSH", "a", *range(6))
    for done in range(1, 21):
        client = quiet_proxy.client()
        quiet_proxy.freeze()
        client.write(wire(*["BLPOP a 0"] * 4, "INCR n"))
        client.close()
        quiet_proxy.thaw()
        wait_for(lambda: witness("GET", "n") == b"%d" % done, "its last command")
        assert witness("LRANGE", "a", 0, -1) == [b"%d" % n for n in range(6)]


def test_a_put_back_waits_for_a_full_node_to_have_room(lab):
    cluster = lab.cluster(1)
    proxy, node = lab.proxy(cluster, {"cluster": {"timeout": "1m"}}), cluster.primaries[0]
    node.admin.pipeline([("RPUSH", "a", 1), ("CONFIG", "SET", "maxmemory", 1)])
    client = proxy.client()
    proxy.freeze()
    client.send("BLPOP", "a", 0)
    client.close()
    proxy.thaw()
    wait_for(lambda: "errorstat_OOM" in node.admin.info("errorstats"), "the first try")
    node.admin.ok("CONFIG", "SET", "maxmemory", 0)
    wait_for(lambda: node.admin("LRANGE", "a", 0, -1) == [b"1"], "the element")


def pop_without_reading(proxy, node, count):
    """Returns a client for which `count` elements of a have been popped, behind replies that it ignores."""
    node.admin.ok("SETRANGE", "{a}big", 3 << 20, "x")
    client, length = proxy.client(), node.admin("LLEN", "a")
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.write(wire("GET {a}big", "GET {a}big", *["BLPOP a 0"] * count))
    wait_for(lambda: node.admin("LLEN", "a") == length - count, "the pops")
    return client


def test_put_backs_that_are_tried_again_keep_the_list_s_order(lab):
    cluster = lab.cluster(1)
    proxy, node = lab.proxy(cluster, {"cluster": {"timeout": "1m"}}), cluster.primaries[0]
    node.admin.ok("RPUSH", "a", *range(9))
    client = pop_without_reading(proxy, node, 8)
    node.admin.ok("CONFIG", "SET", "maxmemory", 1)
    client.close()
    wait_for(lambda: re.match(r"count=\d\d", node.admin.info("errorstats").get("errorstat_OOM", "")))
    node.admin.ok("CONFIG", "SET", "maxmemory", 0)
    wait_for(lambda: node.admin("LLEN", "a") == 9, "the elements")
    assert node.admin("LRANGE", "a", 0, -1) == [b"%d" % n for n in range(9)]


def test_a_put_back_waits_for_a_script_on_its_own_link(lab):
    cluster = lab.cluster(1, options={"busy-reply-threshold": 10})
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"timeout": "1m"}})
    node, runner, other = cluster.primaries[0], proxy.client(), proxy.client()
    node.admin.ok("RPUSH", "a", 1)
    client = pop_without_reading(proxy, node, 1)
    runner.send("EVAL", "while true do end", 1, "a")
    wait_for(lambda: other("PING").startswith("BUSY"))
    client.close()
    assert all(other("PING").startswith("BUSY") for _ in range(3))
    node.admin.ok("SCRIPT", "KILL")
    wait_for(lambda: node.admin("LRANGE", "a", 0, -1) == [b"1"], "the element")


def test_a_large_put_back_waits_for_a_private_link(lab, cluster):
    wait_for(lambda: blocked_clients(*cluster.primaries) == 0)
    proxy, node = lab.proxy(cluster, {"limits": {"private_links": 1}}), cluster.node_of("a")
    client, other, witness = proxy.client(), proxy.client(), proxy.client()
    node.admin.ok("RPUSH", "a", b"x" * (12 << 20))
    client.send("BLPOP", "a", 0)
    client.stream.peek(1)
    other.send("BLPOP", "{a}other", 0)
    wait_for(lambda: blocked_clients(node) == 1)
    client.close()
    assert [witness("PING") for _ in range(3)] == ["PONG"] * 3
    node.admin.ok("RPUSH", "{a}other", 1)
    wait_for(lambda: node.admin("LLEN", "a") == 1, "the element")


@pytest.mark.parametrize("pop, count", [("BLMPOP 0 1 a LEFT COUNT 100", 100), ("BLPOP b a 0", 1)])
def test_a_pop_that_is_over_the_limit_of_its_client_goes_back(lab, cluster, pop, count):
    proxy, node = lab.proxy(cluster, {"limits": {"output_buffer": "1mb"}}), cluster.node_of("a")
    node.admin.ok("RPUSH", "a", *[b"x" * (20_000_000 // count)] * count)
    proxy.client().send(*pop.split())
    proxy.await_log("output_buffer")
    wait_for(lambda: node.admin("LLEN", "a") == count, "the elements")


@pytest.mark.unsanitized
def test_a_pop_that_is_too_large_to_read_is_reported(lab):
    cluster = lab.cluster(1)
    proxy = lab.proxy(cluster, {"limits": {"output_buffer": "1mb"}, "cluster": {"timeout": "1m"}})
    for _ in range(26):
        cluster.primaries[0].admin.ok("RPUSH", "a", b"x" * (10 << 20))
    assert "may have been applied" in proxy.client(60).error("BLMPOP", 0, 1, "a", "LEFT", "COUNT", 26)
    proxy.await_log("is lost")


def test_a_put_back_does_not_wait_for_one_to_another_node(lab):
    cluster = lab.cluster(2)
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "5m"}})
    well, full = cluster.node_of("a"), cluster.node_of("b")
    well.admin.ok("RPUSH", "a", 1)
    full.admin.ok("RPUSH", "b", 1)
    client = pop_without_reading(proxy, well, 1)
    client.send("BLPOP", "b", 0)
    wait_for(lambda: full.admin("LLEN", "b") == 0, "the second pop")
    full.admin.ok("CONFIG", "SET", "maxmemory", 1)
    client.close()
    wait_for(lambda: well.admin("LLEN", "a") == 1, "the element")


@pytest.mark.parametrize("pop", ["BLPOP a 0", "BLPOP a b 0"])
def test_a_pop_that_is_on_its_way_goes_back_before_earlier_ones(lab, pop):
    cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
    proxy, node = lab.proxy(cluster, {"proxy": {"workers": 1}}), cluster.node_of("a")
    other = proxy.client()
    node.admin.ok("RPUSH", "a", *range(4))
    client = pop_without_reading(proxy, node, 2)
    node.admin.ok("CLIENT", "PAUSE", 30_000, "WRITE")
    client.write(wire(pop))
    wait_for(lambda: blocked_clients(node) == 1, "the third pop")
    assert other("CLIENT", "KILL", "ADDR", "%s:%d" % client.socket.getsockname()) == 1
    node.admin.ok("CLIENT", "UNPAUSE")
    wait_for(lambda: node.calls("lpush") >= 2 and node.admin("LLEN", "a") == 4, "the elements")
    assert node.admin("LRANGE", "a", 0, -1) == [b"0", b"1", b"2", b"3"]


@pytest.mark.parametrize("pop", ["BLPOP a 0", "BLMOVE a {a}b LEFT LEFT 0"])
def test_a_pop_that_a_paused_node_has_unblocked_loses_nothing(lab, pop):
    cluster = lab.cluster(1)
    proxy, node = lab.proxy(cluster), cluster.primaries[0]
    client = proxy.client()
    node.admin.ok("RPUSH", "a", "x")
    node.admin.ok("CLIENT", "PAUSE", 30_000, "WRITE")
    client.send(*pop.split())
    wait_for(lambda: blocked_clients(node) == 1, "the pop")
    link = re.search(rb"^id=(\d+) .* flags=b", node.admin.ok("CLIENT", "LIST"), re.M)[1]
    proxy.freeze()
    for _ in range(2):
        node.admin.ok("CLIENT", "UNBLOCK", link, "ERROR")
    node.admin.ok("CLIENT", "UNPAUSE")
    proxy.thaw()
    is_delivered = client.read() in ([b"a", b"x"], b"x")  # Some servers do drop the command.
    assert node.admin("LRANGE", "a", 0, -1) == ([] if is_delivered else [b"x"])


def test_a_pop_across_slots_takes_nothing_from_a_list_that_is_being_restored(lab):
    cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "1m"}})
    full, paused = cluster.node_of("a"), cluster.node_of("b")
    full.admin.ok("RPUSH", "a", *range(4))
    client = pop_without_reading(proxy, full, 2)
    paused.admin.ok("CLIENT", "PAUSE", 30_000, "WRITE")
    client.send("BLPOP", "b", "a", 0)
    wait_for(lambda: blocked_clients(paused) == 1, "the pop of b")
    full.admin.ok("CONFIG", "SET", "maxmemory", 1)
    client.close()
    wait_for(lambda: "errorstat_OOM" in full.admin.info("errorstats"), "the first try")
    paused.admin.ok("CLIENT", "UNPAUSE")
    assert proxy.client().pipeline([("GET", "b"), ("LLEN", "{a}none")]) == [None, 0]  # behind the pops
    full.admin.ok("CONFIG", "SET", "maxmemory", 0)
    wait_for(lambda: full.admin("LLEN", "a") == 4, "the elements")
    assert full.admin("LRANGE", "a", 0, -1) == [b"0", b"1", b"2", b"3"]
