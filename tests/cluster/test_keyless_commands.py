"""Commands without keys, such as a search module's, which may be slow and leave a cursor on their node."""

import threading
from collections.abc import Iterator

import pytest

from harness import Cluster, FakeNode, Lab, Peer, wait_for

pytestmark = pytest.mark.any_server

Fakes = tuple[Cluster, list[FakeNode]]
SEARCH = b"*10\r\n$9\r\nx.explore\r\n:-1\r\n*2\r\n+readonly\r\n+module\r\n:0\r\n:0\r\n:0\r\n" + b"*0\r\n" * 4


def with_search(peer: Peer) -> bytes:
    """Adds a module's command to the table, or to its count."""
    head, _, rest = peer.forward().partition(b"\r\n")
    return b"%c%d\r\n%s%s" % (head[0], int(head[1:]) + 1, rest, SEARCH if rest else b"")


@pytest.fixture(scope="module")
def stand_ins() -> Iterator[Fakes]:
    with Lab() as lab:
        cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
        yield cluster, [lab.fake_node(cluster, node) for node in cluster.primaries]


@pytest.fixture
def fakes(stand_ins: Fakes) -> Fakes:
    for fake in stand_ins[1]:
        fake.behave()
        fake.on("COMMAND", with_search)
        fake.on("x.explore where", b":%d\r\n" % fake.port)
    return stand_ins


def test_a_slow_command_runs_once_and_its_client_stays_on_the_node(lab: Lab, fakes: Fakes) -> None:
    cluster, nodes = fakes
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}})
    client, other, release = proxy.client(), proxy.client(), threading.Event()
    port = client.ok("x.explore", "where")
    for fake in nodes:
        fake.on("x.explore slowly", lambda _: b"+done\r\n" * release.wait(30))
    client.send("x.explore", "slowly")
    wait_for(lambda: any(fake.received("x.explore slowly") for fake in nodes), "the command to arrive")
    other.ok("TIME")  # Its probe waits behind that command until the node counts as slow.
    release.set()
    assert client.read() == "done"
    assert sum(len(fake.received("x.explore slowly")) for fake in nodes) == 1
    assert client("x.explore", "where") == port


def test_a_read_from_a_cursor_is_not_repeated(lab: Lab, fakes: Fakes) -> None:
    cluster, nodes = fakes
    client = lab.proxy(cluster).client()
    port = client.ok("x.explore", "where")
    for fake in nodes:
        fake.on("x.explore next", b"", close=True)
    assert "was lost before it answered" in client.error("x.explore", "next")
    assert sum(len(fake.received("x.explore next")) for fake in nodes) == 1
    assert client("x.explore", "where") == port


def test_a_client_moves_on_from_a_node_that_is_gone(lab: Lab) -> None:
    cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
    client = lab.proxy(cluster).client()
    client.ok("LOLWUT")
    used, other = sorted(cluster.primaries, key=lambda node: -node.calls("lolwut"))
    used.kill()
    client.ok("LOLWUT")
    assert other.calls("lolwut") == 1


def test_other_commands_go_round_a_node_that_is_known_to_hang(lab: Lab, fakes: Fakes) -> None:
    cluster, nodes = fakes
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"timeout": "1m"}})
    client, release = proxy.client(), threading.Event()
    port = client.ok("x.explore", "where")
    usual = next(fake for fake in nodes if fake.port == port)
    usual.on("GET", lambda _: b"+done\r\n" * release.wait(60))
    proxy.client().send("GET", cluster.key_on(usual.node))
    wait_for(lambda: usual.received("GET"), "the command to arrive")
    client.ok("TIME")  # Its probe waits behind that command until the node counts as slow.
    assert client.pipeline([("ACL", "WHOAMI"), ("EVAL", "return 1", 0)]) == [b"default", 1]
    release.set()
    assert client("x.explore", "where") == port


def test_a_write_waits_for_its_slot_to_be_trimmed(lab: Lab, fakes: Fakes) -> None:
    cluster, nodes = fakes
    client, key = lab.proxy(cluster).client(), cluster.key_on(nodes[0].node)
    nodes[0].on("INCR", b"-TRYAGAIN Slot is being trimmed\r\n", times=5)
    assert client("INCR", key) == 1
    assert len(nodes[0].received("INCR")) == 6
