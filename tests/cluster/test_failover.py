"""What clients see when a node crashes, restarts or hangs."""

import pytest

from harness import Error, Writer, encode, wait_for

PATIENT = {"cluster": {"timeout": "25s"}}
HASTY = {"cluster": {"timeout": "1s"}}
NEVER_FAILS = {"cluster-node-timeout": 60_000}


@pytest.mark.threads
def test_reads_and_unsent_writes_wait_out_an_election(lab):
    cluster = lab.cluster(replicas=True)
    cluster.run([("SET", "a", 1), ("SET", "{a}n", 1), ("SET", "b", 2)])
    proxy = lab.proxy(cluster, PATIENT)
    reader, writer = proxy.client(), proxy.client()
    assert reader("GET", "a") == b"1"
    cluster.node_of("a").kill()
    reader.write(encode(("GET", "a")) + encode(("MGET", "a", "b")))
    proxy.await_log("Connection refused")
    assert writer.pipeline([("INCR", "{a}n")] * 3) == [2, 3, 4]
    assert [reader.read(), reader.read()] == [b"1", [b"1", b"2"]]


@pytest.mark.threads
def test_a_crash_repeats_and_reorders_no_write(lab):
    cluster = lab.cluster(replicas=True)
    proxy = lab.proxy(cluster, PATIENT)
    with Writer(proxy.client(), lambda n: [("RPUSH", "a", n), ("RPUSH", "b", n)]) as writer:
        cluster.fail_over(cluster.node_of("a"), crash=True)
        since_crash = len(writer.rounds)
    assert all("may have been applied" in error for error in writer.errors)
    on_crashed, on_other = ([int(n) for n in proxy.client()("LRANGE", key, 0, -1)] for key in "ab")
    assert on_other == list(range(len(writer.rounds)))
    assert on_crashed == sorted(set(on_crashed))
    later = range(since_crash, len(writer.rounds))
    assert {n for n in later if not isinstance(writer.rounds[n][0], Error)} <= set(on_crashed)


def test_callers_of_a_hung_primary_move_on_when_it_is_replaced(lab):
    cluster = lab.cluster(replicas=True)
    cluster.run([("SET", "a", 1)])
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "5m"}})
    reader, writer = proxy.client(), proxy.client()
    assert reader("GET", "a") == writer("GET", "a") == b"1"
    cluster.node_of("a").freeze()
    reader.send("GET", "a")
    assert "may have been applied" in writer.error("INCR", "{a}n")
    assert reader.read() == b"1"
    assert writer("GET", "{a}n") is None


def test_a_hung_node_costs_only_its_own_callers(lab):
    cluster = lab.cluster(options=NEVER_FAILS)
    cluster.run([("SET", "a", 1), ("SET", "b", 2), ("SET", "c", 3)])
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "5m"}})
    for key, other, value in [("a", "b", b"2"), ("b", "c", b"3"), ("c", "a", b"1")]:
        hung = cluster.node_of(key)
        hung.freeze()
        stuck, fresh = proxy.client(), proxy.client()
        stuck.write(encode(("EXISTS", key)) * 1000)
        assert fresh.pipeline([("GET", other), ("PING",), ("ECHO", "x")]) == [value, "PONG", b"x"]
        assert fresh("AUTH", "default", "any") == "OK"
        hung.thaw()
        assert [stuck.read() for _ in range(1000)] == [1] * 1000


def test_a_late_reply_reaches_nobody_and_its_write_is_not_repeated(lab):
    cluster = lab.cluster(options=NEVER_FAILS)
    node, client = cluster.node_of("a"), lab.proxy(cluster, HASTY).client()
    client.ok("SET", "a", "value")
    node.freeze()
    read, write, other = client.pipeline([("STRLEN", "a"), ("INCR", "{a}n"), ("EXISTS", "b")])
    node.thaw()
    assert read == f"ERR node {node.address} did not answer in 1s"
    assert write == f"{read}; the write may have been applied"
    assert other == 0
    assert client.pipeline([("GET", "a"), ("GET", "{a}n")]) == [b"value", b"1"]


def test_a_write_that_never_left_says_so_and_service_resumes_after_a_restart(lab):
    cluster = lab.cluster(options=NEVER_FAILS)
    node, proxy = cluster.node_of("a"), lab.proxy(cluster, HASTY)
    client = proxy.client()
    node.kill()
    assert client.error("GET", "a").startswith(f"ERR node {node.address} is unreachable")
    assert client.error("INCR", "a").endswith("; the command was not run")
    node.start()
    wait_for(lambda: client("GET", "a") is None, "the node to be used again")
    assert client("INCR", "a") == 1


def test_a_pipeline_to_a_dead_node_does_not_wait_once_for_each_request(lab):
    cluster = lab.cluster(options=NEVER_FAILS)
    node, proxy = cluster.node_of("a"), lab.proxy(cluster, HASTY)
    client = proxy.client()
    node.kill()
    client.error("GET", "a")
    client.write((encode(("INCR", "a")) + encode(("INCR", "b"))) * 500)
    wait_for(lambda: cluster.node_of("b").admin("GET", "b") == b"500", "the end of the pipeline")
    replies = [client.read() for _ in range(1000)]
    assert all(reply.endswith("the command was not run") for reply in replies[::2])
    assert replies[1::2] == list(range(1, 501))


def test_links_that_a_node_closes_while_idle_cost_no_error(lab):
    cluster = lab.cluster(1)
    client = lab.proxy(cluster).client()
    for count in range(1, 4):
        assert client("INCR", "a") == count
        assert cluster.everywhere("CLIENT", "KILL", "TYPE", "normal")[0] > 0
        assert client("GET", "a") == b"%d" % count


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_ping_is_answered_while_the_nodes_are_down_unless_it_was_forbidden(lab, fault):
    cluster = lab.cluster(1)
    cluster.everywhere("ACL", "SETUSER", "mute", "on", ">p", "+@all", "-ping")
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "5m"}})
    mute = proxy.client()
    assert mute.pipeline([("AUTH", "mute", "p"), ["PING"]])[1].startswith("NOPERM")
    getattr(cluster.primaries[0], fault)()
    assert proxy.client()("PING") == "PONG" and mute.error("PING").startswith("NOPERM")
