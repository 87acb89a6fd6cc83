"""A node that answers garbage, half a reply, too much or nothing."""

import time

import pytest

from harness import Lab, encode, slot_of, wait_for

GARBAGE = [
    b"garbage\r\n",
    b"\x00\xff\r\n",
    b"$-2\r\n",
    b"$x\r\n",
    b"$1\r\nlonger\r\n",
    b"$99999999999999999999\r\n",
    b"*-7\r\n",
    b"*2\r\n:1\r\n?\r\n",
    b"+no return\n",
    b">1\r\n+push\r\n",
]
HALVES = [b"", b"$", b"$10\r\nhalf", b"*3\r\n:1\r\n", b"+OK\r"]


@pytest.fixture(scope="module")
def faked_cluster():
    with Lab() as lab:
        cluster = lab.cluster(options={"cluster-node-timeout": 4000})
        yield cluster, lab.fake_node(cluster, cluster.node_of("a"))


@pytest.fixture
def cluster(faked_cluster):
    faked_cluster[0].flush()
    faked_cluster[0].run([("SET", "a", "value")])
    return faked_cluster[0]


@pytest.fixture
def fake(faked_cluster):
    """Stands in for the node of the key `a`."""
    yield faked_cluster[1]
    faked_cluster[1].behave()


@pytest.fixture
def client(lab, cluster):
    return lab.proxy(cluster, {"cluster": {"timeout": "2s"}}).client()


def applied_then(reply):
    return lambda peer: peer.forward()[:0] + reply


def faults():
    return [(reply, False) for reply in GARBAGE] + [(reply, True) for reply in HALVES]


def test_a_read_is_asked_again(fake, client):
    for reply, close in faults():
        fake.on("GET a", reply, times=1, close=close)
        assert client.pipeline([("GET", "a"), ("STRLEN", "a")]) == [b"value", 5], reply


def test_a_write_is_reported_as_unknown_and_never_sent_again(fake, client):
    for count, (reply, close) in enumerate(faults(), 1):
        fake.on("INCR", applied_then(reply), times=1, close=close)
        assert client.error("INCR", "{a}n").endswith("; the write may have been applied"), reply
        assert client("GET", "{a}n") == b"%d" % count


def test_a_read_is_not_asked_again_after_a_later_write_may_have_run(fake, client):
    fake.on("GET a", b"", times=1)
    fake.on("SET a", applied_then(b""), close=True)
    read, write = client.pipeline([("GET", "a"), ("SET", "a", "later")])
    assert read.startswith("TRYAGAIN") and write.endswith("may have been applied")


def test_a_refused_write_is_not_run_after_a_later_one_on_its_key(fake, client):
    fake.on("SET a first", b"-CLUSTERDOWN The cluster is down\r\n", times=1)
    first, second = client.pipeline([("SET", "a", "first"), ("SET", "a", "second")])
    assert first.startswith("TRYAGAIN") and first.endswith("was not run")
    assert (second, client("GET", "a")) == ("OK", b"second")


def test_writes_that_a_node_says_it_did_not_run_go_again_in_order(fake, client):
    fake.on("RPUSH", b"-CLUSTERDOWN The cluster is down\r\n", times=4)
    fake.on("RPUSH", b"-LOADING Redis is loading the dataset in memory\r\n", times=4)
    assert client.pipeline([("RPUSH", "{a}log", n) for n in range(4)]) == [1, 2, 3, 4]
    assert client("LRANGE", "{a}log", 0, -1) == [b"0", b"1", b"2", b"3"]


def test_a_client_that_has_timed_out_gets_its_retries_back(fake, client):
    refusal = b"-CLUSTERDOWN The cluster is down\r\n"
    fake.on("STRLEN", refusal)
    fake.on("GET a", refusal, times=5)
    assert client.error("STRLEN", "a").startswith("CLUSTERDOWN")
    assert client("GET", "a") == b"value"


def test_a_reply_that_nothing_asked_for_reaches_nobody(fake, client):
    fake.on("GET a", lambda peer: peer.forward() + b"+extra\r\n", times=1)
    assert [client("GET", "a"), client("STRLEN", "a")] == [b"value", 5]


def test_a_reply_may_come_a_byte_at_a_time(fake, client):
    def trickle(peer):
        for byte in peer.forward():
            peer.connection.sendall(bytes([byte]))
        return b""

    fake.on("MGET", trickle)
    assert client("MGET", "a", "{a}none", "a") == [b"value", None, b"value"]


def test_half_a_reply_on_a_link_that_stays_open_does_not_swallow_the_rest_for_ever(lab, cluster, fake):
    client = lab.proxy(cluster, {"cluster": {"timeout": "500ms"}}).client()
    fake.on("GET a", b"$100000000\r\nhalf", times=1)
    assert "did not answer" in client.error("GET", "a")
    wait_for(lambda: client("STRLEN", "a") == 5, "a new link")


def test_endless_redirects_end_in_an_error_at_a_bounded_rate(cluster, fake, client):
    before = len(fake.received("GET a"))
    fake.on("GET a", b"-MOVED %d %s\r\n" % (slot_of("a"), cluster.node_of("b").address.encode()))
    assert client.error("GET", "a").startswith("TRYAGAIN")
    assert 2 <= len(fake.received("GET a")) - before <= 100


def malformed(rows):
    return [row[:3] for row in rows]


def from_a_minority(rows):
    """It reaches no other node, and has them at old addresses."""
    return [r if b"myself" in r[2] else [r[0], b"127.0.0.1:1@2", b"master,fail?", *r[3:]] for r in rows]


def from_an_earlier_epoch(rows):
    """It still claims every slot."""
    return [[*r[:6], b"0", r[7], *[b"0-16383"] * (b"myself" in r[2])] for r in rows]


@pytest.mark.parametrize("distort", [malformed, from_a_minority, from_an_earlier_epoch])
def test_a_bad_view_changes_nothing(lab, cluster, fake, distort):
    proxy = lab.proxy(cluster, {"cluster": {"refresh_interval": "100ms"}})
    view = b"".join(b" ".join(row) + b"\n" for row in distort(fake.node.view()))
    fake.on("CLUSTER NODES", b"$%d\r\n%s\r\n" % (len(view), view))
    goal = len(fake.received("CLUSTER NODES")) + 4
    wait_for(lambda: len(fake.received("CLUSTER NODES")) >= goal, "a few reads")
    assert proxy.log().count("topology:") == 1
    assert proxy.client()("MGET", "a", "b") == [b"value", None]


@pytest.mark.parametrize("command", [("GET", "a"), ("BLPOP", "{a}queue", 0)], ids=["shared", "private"])
def test_reconnects_and_refreshes_are_bounded_however_many_clients_wait(lab, cluster, fake, command):
    """The bounds grow with the time taken, so a slow machine cannot break them."""
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"timeout": "2s"}})
    clients, witness = [proxy.client() for _ in range(50)], cluster.node_of("b")
    fake.on("", b"", close=True)
    fake.cut()
    clients[0].error("GET", "a")
    began, dials, reads = time.monotonic(), fake.accepted, witness.calls("cluster|nodes")
    for client in clients:
        client.send(*command)
    assert all(client.read().startswith(f"ERR node {fake.address}") for client in clients)
    dials, reads = fake.accepted - dials, witness.calls("cluster|nodes") - reads
    seconds = time.monotonic() - began
    assert 2 <= dials <= 4 + 8 * seconds
    assert 1 <= reads <= 2 + 11 * seconds


def test_a_script_that_the_proxy_has_is_not_called_missing_when_time_runs_out(fake, client):
    sha = client.ok("SCRIPT", "LOAD", "return 1")
    fake.on("EVALSHA_RO", lambda peer: time.sleep(0.2) or b"-NOSCRIPT No matching script.\r\n")
    fake.on("GET a", b"")  # the script cannot go again until this has been answered
    client.write(encode(("EVALSHA_RO", sha, 1, "a")) + encode(("GET", "a")))
    assert client.read().startswith("TRYAGAIN time ran out")
