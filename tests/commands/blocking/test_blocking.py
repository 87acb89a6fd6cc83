"""Commands that wait. The keys a, b and c have a primary each."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import NIL_ARRAY, numbered, slot_of, wait_for
from harness.conversation import blocked_clients


def await_blocked(cluster, count):
    wait_for(lambda: blocked_clients(*cluster.primaries) == count, f"{count} blocked links")


def cut_blocked_link(node):
    link = next(row for row in node.admin("CLIENT", "LIST").splitlines() if b"flags=b" in row)
    return "CLIENT", "KILL", "ID", link.split()[0].removeprefix(b"id=")


@pytest.fixture
def quiet_proxy(lab, cluster):
    """Nothing that an earlier test began is still blocked on the nodes."""
    await_blocked(cluster, 0)
    return lab.proxy(cluster, {"proxy": {"workers": 1}})


@pytest.mark.parametrize(
    "conversation",
    [
        "BLPOP a 0.01; BLMOVE a {a}b LEFT LEFT 0.01; BZPOPMIN a 0.01; BLMPOP 0.01 1 a LEFT; BLPOP a x",
        "RPUSH b 1 2; RPUSH c 3 4; BLPOP a c b 0; BRPOP a b c 0; BLPOP a a b 0; BRPOP a b c 0",
        "BLPOP a b 0.01; BRPOP a b x; BLPOP a b -1; SET a 1; RPUSH b 1; BLPOP a b 0; BLPOP b a 0",
        "XADD a 1-1 f v; XREAD BLOCK 10 STREAMS a {a}b $ $; XREAD BLOCK 0 STREAMS {a}b a $ 0",
        "SET a 1; XREAD BLOCK 10 STREAMS a $; XREAD BLOCK x STREAMS b $; XREAD BLOCK 1 STREAMS b {b}c $",
    ],
)
def test_it_answers_as_one_server(alike, conversation):
    alike(conversation)


@pytest.mark.parametrize("keys", [["a"], ["b", "a"]])
def test_a_wait_holds_up_only_its_own_client(cluster, quiet_proxy, keys):
    waiting, other = quiet_proxy.client(), quiet_proxy.client()
    waiting.send("BLPOP", *keys, 0)
    waiting.send("GET", "c")
    await_blocked(cluster, len(keys))
    assert [other("SET", "c", "later"), other("RPUSH", "a", "x")] == ["OK", 1]
    assert [waiting.read(), waiting.read()] == [[b"a", b"x"], b"later"]


@pytest.mark.parametrize("keys", [["a"], ["b", "a"]])
def test_a_client_that_has_left_takes_nothing(cluster, quiet_proxy, keys):
    leaving, other = quiet_proxy.client(), quiet_proxy.client()
    leaving.send("BLPOP", *keys, 0)
    await_blocked(cluster, len(keys))
    leaving.close()
    await_blocked(cluster, 0)
    assert other.pipeline([("RPUSH", "a", "x"), ("LLEN", "a")]) == [1, 1]


def test_a_wait_is_exempt_from_the_request_timeout(lab, cluster):
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "500ms"}})
    one, several, clock = proxy.client(), proxy.client(), proxy.client()
    one.send("BLPOP", "a", 0)
    several.send("BLPOP", "b", "c", 0)
    assert clock("BLPOP", "nothing", 1.2) == NIL_ARRAY
    cluster.run([("RPUSH", "a", 1), ("RPUSH", "c", 2)])
    assert [one.read(), several.read()] == [[b"a", b"1"], [b"c", b"2"]]


@pytest.mark.threads
@pytest.mark.parametrize("pop, add", [("BLPOP", ["RPUSH"]), ("BZPOPMIN", ["ZADD", 1])])
def test_competing_clients_lose_and_double_nothing(proxy, pop, add):
    queues, jobs, workers = numbered(4, b"queue:"), numbered(600), 12

    def work(number):
        client, taken = proxy.client(), []
        for _ in range(20_000):
            reply = client.ok(pop, *queues, "stop", 0.01 if number % 2 else 0)
            if reply != NIL_ARRAY and reply[0] == b"stop":
                break
            taken += [] if reply == NIL_ARRAY else [reply[1]]
        return taken

    with ThreadPoolExecutor(workers) as pool:
        results, producer = pool.map(work, range(workers)), proxy.client()
        for number, job in enumerate(jobs):
            producer.ok(add[0], queues[number % 4], *add[1:], job)
        wait_for(lambda: producer("EXISTS", *queues) == 0)
        producer.pipeline([(add[0], "stop", *add[1:], number) for number in range(workers)])
        assert sorted(sum(results, [])) == sorted(jobs)


def test_waits_follow_their_slot(lab):
    cluster = lab.cluster(replicas=True)
    proxy = lab.proxy(cluster)
    for change in (
        lambda: cluster.move(slot_of("a"), cluster.other_than(cluster.node_of("a"))),
        lambda: cluster.fail_over(cluster.node_of("a")),
    ):
        one, several = proxy.client(), proxy.client()
        await_blocked(cluster, 0)
        one.send("BLPOP", "a", 0)
        several.send("BLPOP", "b", "{a}b", 0)
        await_blocked(cluster, 3)
        change()
        cluster.run([("RPUSH", "a", 1), ("RPUSH", "{a}b", 2)])
        assert [one.read(), several.read()] == [[b"a", b"1"], [b"{a}b", b"2"]]


@pytest.mark.parametrize("earlier", [[], [("XADD", "a", "1-1", "f", "old")]])
def test_xread_from_the_end_skips_nothing_when_it_is_sent_again(cluster, quiet_proxy, earlier):
    cluster.run(earlier)
    client, node = quiet_proxy.client(), cluster.node_of("a")
    client.send("XREAD", "BLOCK", 0, "STREAMS", "{a}other", "a", "$", "$")
    await_blocked(cluster, 1)
    node.admin.pipeline([cut_blocked_link(node), ("XADD", "a", "2-1", "f", "new")])
    assert client.read() == [[b"a", [[b"2-1", [b"f", b"new"]]]]]


def test_xread_that_is_sent_again_ends_in_a_timeout_and_not_an_error(lab, cluster):
    await_blocked(cluster, 0)
    proxy, node = lab.proxy(cluster, {"cluster": {"timeout": "1s"}}), cluster.node_of("a")
    client = proxy.client()
    client.send("XREAD", "BLOCK", 4000, "STREAMS", "a", "$")
    assert proxy.client()("BLPOP", "b", 1.5) == NIL_ARRAY
    node.admin.ok(*cut_blocked_link(node))
    assert client.read() == NIL_ARRAY


def test_a_pop_whose_link_is_lost_is_not_sent_again(cluster, quiet_proxy):
    client, node = quiet_proxy.client(), cluster.node_of("a")
    client.send("BLPOP", "a", 0)
    await_blocked(cluster, 1)
    node.admin.pipeline([cut_blocked_link(node), ("RPUSH", "a", "x")])
    assert "may have been applied" in client.read()
    assert client("LLEN", "a") == 1


def test_clients_whose_commands_arrive_together_are_served_in_order(quiet_proxy):
    clients = [quiet_proxy.client() for _ in range(5)]
    assert [client("GET", "a") for client in reversed(clients)] == [None] * 5
    quiet_proxy.freeze()
    for client in clients:
        client.send("INCR", "a")
    quiet_proxy.thaw()
    assert [client.read() for client in clients] == [1, 2, 3, 4, 5]
