"""LMPOP, ZMPOP, BZPOPMIN and their kin over keys of any slots. The keys a, b and c have a primary each."""

import time

import pytest

from harness import NIL_ARRAY, numbered, wait_for
from harness.conversation import assert_alike, speaking

FILL = "RPUSH b 1 2 3 4 5 6; ZADD c 1.5 u 2 v 3 w 4 x 1e100 y inf z"
POPS = [
    "LMPOP 2 a b LEFT",
    "BLMPOP 0 3 a a b right count 2",
    "ZMPOP 2 a c MIN",
    "BZMPOP 0 2 a c MAX COUNT 2",
    "BZPOPMIN a c 0",
    "BZPOPMAX a c b 0",
]


@pytest.mark.parametrize(
    "conversation",
    [
        f"{FILL}; {';'.join(POPS)}; LMPOP 2 b c LEFT COUNT 99; ZMPOP 2 b c MAX COUNT 99; DBSIZE",
        "LMPOP 2 a b LEFT; ZMPOP 2 a b MIN; BLMPOP 0.01 2 a b LEFT; BZMPOP 0.01 2 a b MIN; BZPOPMAX a b 0.01",
        f"{FILL}; LMPOP 2 c b LEFT; ZMPOP 3 a b c MIN; BZPOPMIN a b c 0; BLMPOP 0 2 c b LEFT; LLEN b",
        f"{FILL}; LMPOP 2 a b; LMPOP 3 a b LEFT; LMPOP 2 a b UP; LMPOP 2 a b LEFT COUNT; LMPOP 0 a b LEFT;"
        "LMPOP 2 a b LEFT COUNT 0; ZMPOP 2 a c MIN COUNT x; ZMPOP 2 a c MIN COUNT 1 COUNT 1; ZMPOP 9 a c MIN;"
        "BZMPOP 0 2 a c LEFT; BZMPOP x 2 a c MIN; BLMPOP -1 2 a b LEFT; BZPOPMIN a c x; BLMPOP 0 2 a b;"
        "BLMPOP 0 x a b LEFT; LLEN b; ZCARD c",
    ],
    ids=["elements", "none", "types", "mistakes"],
)
def test_it_answers_as_one_server(alike, conversation):
    alike(conversation)


def test_in_a_transaction_it_needs_the_setting_and_never_waits(lab, cluster, client, standalone, protocol):
    for pop in POPS:
        _, refusal, error = client.pipeline([["MULTI"], pop.split(), ["EXEC"]])
        assert refusal == error and "cross_slot_transactions" in error
    pops = ";".join([*POPS, "BLPOP a b 0", "BRPOP a b x"])
    proxy = lab.proxy(cluster, {"proxy": {"cross_slot_transactions": "split"}})
    assert_alike(proxy, standalone, protocol, f"MULTI; {pops}; {FILL}; {pops}; LLEN b; ZCARD c; EXEC; DBSIZE")


def await_waiting(cluster, client, command, watcher):
    before = cluster.node_of("b").calls(watcher)
    client.send(*command.split())
    wait_for(lambda: cluster.node_of("b").calls(watcher) > before, "the wait to begin")


@pytest.mark.parametrize(
    "pop, watcher, add",
    [
        ("BLMPOP 0 2 a b RIGHT COUNT 2", "lmpop", "RPUSH b 1 2 3"),
        ("BZMPOP 0 2 a b MAX COUNT 2", "zcard", "ZADD b 1 x 2 y 3 z"),
        ("BZPOPMIN a b 0", "zcard", "ZADD b 1 x 2 y"),
    ],
)
def test_it_waits_for_an_element_and_takes_no_more(cluster, proxy, standalone, protocol, pop, watcher, add):
    waiting, other, one = speaking(proxy, protocol), proxy.client(), speaking(standalone, protocol)
    await_waiting(cluster, waiting, pop, watcher)
    other.pipeline([("SET", "a", "another type"), add.split()])
    one.ok(*add.split())
    one.send(*pop.split())
    assert waiting.read_raw() == one.read_raw()
    assert other("DUMP", "b") == one("DUMP", "b")


def test_a_wait_on_sorted_sets_ends_when_asked_and_then_takes_nothing(cluster, proxy):
    waiting, other = proxy.client(), proxy.client()
    number = waiting("CLIENT", "ID")
    await_waiting(cluster, waiting, "BZPOPMIN a b 0", "zcard")
    assert [other("CLIENT", "UNBLOCK", number), waiting.read()] == [1, NIL_ARRAY]
    other.ok("ZADD", "b", 1, "x")
    assert [other("BZPOPMIN", "a", "c", 0.1), other("ZCARD", "b")] == [NIL_ARRAY, 1]


def test_clients_share_one_slow_poll_and_write_nothing(lab, cluster):
    proxy, node = lab.proxy(cluster, {"proxy": {"workers": 1}}), cluster.node_of("b")
    clients = [proxy.client() for _ in range(20)]
    began, polls, pops = time.monotonic(), node.calls("zcard"), node.calls("zpopmin")
    for client in clients:
        client.send("BZPOPMIN", "a", "b", 0)
    wait_for(lambda: node.calls("zpopmin") >= pops + 20 and node.calls("zcard") >= polls + 12, "some polls")
    assert node.calls("zcard") - polls <= 8 + 20 * (time.monotonic() - began)
    assert node.calls("zpopmin") == pops + 20
    node.admin.ok("ZADD", "b", *[word for member in numbered(20) for word in (1, member)])
    assert sorted(client.read()[1] for client in clients) == sorted(numbered(20))


def test_it_has_a_limit_of_keys(client):
    assert "4096" in client.error("LMPOP", 4097, *numbered(4097), "LEFT")


def test_it_grants_nothing_and_waits_without_the_right_to_count(lab):
    cluster = lab.cluster(2)
    cluster.everywhere("ACL", "SETUSER", "u", "on", ">p", "~a", "~b", "+@all", "-zcard", "-bzpopmax")
    client = lab.proxy(cluster).client()
    client.pipeline([("RPUSH", "a", 1), ("ZADD", "b", 1, "x"), ("AUTH", "u", "p")])
    for forbidden in ["LMPOP 2 a c LEFT", "BZMPOP 0 2 b c MIN", "BZPOPMAX b a 0"]:
        assert client.error(*forbidden.split()).startswith("NOPERM")
    assert [client("LPOP", "a"), client("BZPOPMIN", "a", "b", 0)] == [b"1", [b"b", b"x", b"1"]]
    await_waiting(cluster, client, "BZPOPMIN a b 0", "zpopmin")
    cluster.run([("ZADD", "b", 2, "y")])
    assert client.read() == [b"b", b"y", b"2"]
