"""Each limit at its edge and past it, and what clients cost."""

import contextlib
import resource
import socket

import pytest

from harness import HOST, Error, encode, numbered, wait_for

KIB, MIB = 1 << 10, 1 << 20
NO_ROOM = "ERR max number of clients reached"
NESTED = "local reply = 1 for _ = 1, ARGV[1] do reply = {reply} end return reply"


@pytest.fixture
def limited(lab, cluster):
    """Starts a proxy with one worker and the given options of [limits]."""
    return lambda **limits: lab.proxy(cluster, {"proxy": {"workers": 1}, "limits": limits})


def expect_protocol_error(client, request, cause):
    client.write(request)
    assert client.read() == f"ERR Protocol error: {cause}"
    assert client.is_closed()


def read_until_closed(client):
    replies = []
    with contextlib.suppress(ConnectionError):
        while True:
            replies.append(client.read())
    return replies


def admitted(proxy):
    client = proxy.client()
    return client if client("PING") == "PONG" else None


@pytest.mark.threads
def test_max_clients(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"max_clients": 5}})
    clients = [wait_for(lambda: admitted(proxy)) for _ in range(5)]
    for _ in range(3):
        assert read_until_closed(proxy.client()) == [NO_ROOM]
    clients.pop().close()
    wait_for(lambda: admitted(proxy), "the free place to be given out")


def test_bulk_length(limited):
    client = limited(bulk_length=1000).client()
    assert client("APPEND", "a", "x" * 1000) == 1000
    expect_protocol_error(client, b"*2\r\n$3\r\nGET\r\n$1001\r\n", "invalid bulk length")


def test_arguments(limited):
    client = limited(arguments=20).client()
    assert client("EXISTS", *range(19)) == 0
    expect_protocol_error(client, b"*21\r\n", "invalid multibulk length")


@pytest.mark.parametrize("ending", [b"", b"\r\n"])
def test_inline_length(limited, ending):
    client = limited(inline_length=100).client()
    client.write(b"ECHO ".ljust(100, b"x") + b"\r\n")
    assert client.read() == b"x" * 95
    expect_protocol_error(client, b"ECHO ".ljust(101, b"x") + ending, "too big inline request")


@pytest.mark.parametrize("depth", [3, 2000])
def test_reply_nesting_fails_one_command_and_not_those_around_it(limited, depth):
    client = limited(reply_nesting=2).client()
    assert client("EVAL", NESTED, 1, "a", 2) == [[1]]
    first, deep, last = client.pipeline([("INCR", "a"), ("EVAL", NESTED, 1, "a", depth), ("INCR", "a")])
    assert (first, last) == (1, 2) and "reply_nesting" in deep


def test_a_reply_over_output_buffer_fails_one_command_once(limited, cluster):
    client = limited(output_buffer="4kb").client()
    fits = 4 * KIB - len("$4087\r\n\r\n")
    cluster.run([("SET", "a", "x" * fits), ("RPUSH", "{a}list", *["x" * KIB] * 2000)])
    assert client("GET", "a") == b"x" * fits
    client.ok("APPEND", "a", "x")
    for n, read in enumerate([("GET", "a"), ("LRANGE", "{a}list", 0, -1)]):
        first, large, last = client.pipeline([("INCR", "{a}n"), read, ("INCR", "{a}n")])
        assert (first, last) == (2 * n + 1, 2 * n + 2) and "output_buffer" in large
    assert (cluster.calls("get"), cluster.calls("lrange")) == (2, 1)
    assert "output_buffer" in client.pipeline([("MULTI",), ("GET", "a"), ("EXEC",)])[-1]
    assert client("INCR", "{a}n") == 5


def test_unread_replies_over_output_buffer_close_the_client(limited, cluster):
    cluster.run([("SET", "a", "x" * 500 * KIB)])
    proxy = limited(output_buffer="1mb")
    client = proxy.client()
    client.write(encode(("GET", "a")) * 200)
    proxy.await_log("exceed output_buffer")
    assert len(read_until_closed(client)) < 200
    assert proxy.client()("STRLEN", "a") == 500 * KIB


def test_input_buffer(limited):
    client = limited(input_buffer="64kb").client()
    overhead = len(encode(("APPEND", "a", "x" * 60_000))) - 60_000
    assert client("APPEND", "a", "x" * (64 * KIB - overhead)) == 64 * KIB - overhead
    unfinished = encode(("APPEND", "a", "x" * 70_000))[: 64 * KIB + 1]
    expect_protocol_error(client, unfinished, "unread commands exceed input_buffer in [limits]")


def test_input_buffer_holds_for_a_command_that_arrives_at_once(limited):
    client = limited(input_buffer="64kb").client()
    whole = encode(("APPEND", "a", "x" * 64 * KIB))
    expect_protocol_error(client, whole, "unread commands exceed input_buffer in [limits]")


def test_a_pipeline_longer_than_input_buffer_is_slowed_and_not_refused(limited):
    client = limited(input_buffer="512kb").client()
    client.write(encode(("SET", "a", "x" * 1000)) * 5000)
    assert [client.read() for _ in range(5000)] == ["OK"] * 5000


def test_a_client_may_write_a_whole_pipeline_before_it_reads(client):
    value = b"x" * 4000
    client.write(encode(("SET", "a", value, "GET")) * 5000)
    assert [client.read() for _ in range(5000)] == [None] + [value] * 4999

    client.ok("SET", "a", b"x" * 1000)
    client.write(encode(("GET", "a")) * 40_000 + encode(("SET", "b", b"y" * (8 << 20))))
    assert all(client.read() == b"x" * 1000 for _ in range(40_000))
    assert client.read() == "OK"


def test_subscriber_output(limited):
    proxy = limited(subscriber_output="1mb")
    subscriber, publisher = proxy.client(), proxy.client()
    subscriber.ok("SUBSCRIBE", "news")
    fits = MIB - len(encode(("message", "news", "x" * 1_000_000))) + 1_000_000
    publisher.ok("PUBLISH", "news", "x" * fits)
    assert subscriber.read() == [b"message", b"news", b"x" * fits]
    publisher.ok("PUBLISH", "news", "x" * (fits + 1))
    proxy.await_log("exceed subscriber_output")
    assert len(read_until_closed(subscriber)) <= 1


def test_subscriptions(limited):
    client = limited(subscriptions=2).client()
    assert [client("SUBSCRIBE", "one")[2], client("PSUBSCRIBE", "two*")[2]] == [1, 2]
    assert "subscriptions" in client.error("SUBSCRIBE", "three")


def test_transaction_size(limited):
    increment = ("INCR", "a")
    client = limited(transaction_size=3 * len(encode(increment))).client()
    assert client.pipeline([("MULTI",), *[increment] * 3, ("EXEC",)])[-1] == [1, 2, 3]
    *_, over, verdict = client.pipeline([("MULTI",), *[increment] * 4, ("EXEC",)])
    assert "transaction_size" in over and verdict.startswith("EXECABORT")
    assert client("GET", "a") == b"3"


@pytest.mark.parametrize("depth, started", [(3, 0), (4, 1)])
def test_pipeline_depth(limited, cluster, depth, started):
    proxy, paused = limited(pipeline_depth=depth), cluster.node_of("a").admin
    client, witness = proxy.client(), proxy.client()
    paused.ok("CLIENT", "PAUSE", 30_000, "WRITE")
    try:
        client.write(b"".join(encode(("INCR", key)) for key in "aaab"))
        wait_for(lambda: paused.info("clients")["blocked_clients"] == "1", "the first request to arrive")
        assert witness("EXISTS", "b") == started
    finally:
        paused.ok("CLIENT", "UNPAUSE")
    assert [client.read() for _ in range(4)] == [1, 2, 3, 1]


def test_private_links(limited, cluster):
    proxy = limited(private_links=2)
    waiting, late = [proxy.client(), proxy.client()], proxy.client()
    for client in waiting:
        client.send("BLPOP", "a", 0)
    wait_for(lambda: cluster.node_of("a").admin.info("clients")["blocked_clients"] == "2", "both to block")
    assert "max number of private links" in late.error("BLPOP", "b", 0)
    late.ok("RPUSH", "a", 1, 1)
    assert [client.read() for client in waiting] == [[b"a", b"1"]] * 2
    assert not isinstance(late("BLPOP", "b", 0.01), Error)


def test_users(limited):
    proxy = limited(users=2)
    first, second, third = (proxy.client() for _ in range(3))
    # A user without a password takes any, and each counts as a user of its own.
    assert first("AUTH", "default", "one") == second("AUTH", "default", "two") == "OK"
    assert "max number of signed-in users" in third.error("AUTH", "default", "three")
    assert third("AUTH", "default", "two") == "OK"
    first.ok("RESET")
    assert third("AUTH", "default", "three") == "OK"


def test_sizes_are_small_until_a_client_signs_in(lab):
    proxy = lab.proxy(lab.cluster(1, password="secret"))
    client = proxy.client()
    assert client.error("SET", "a", "x" * 16 * KIB).startswith("NOAUTH")
    assert client.error("EXISTS", *range(9)).startswith("NOAUTH")
    expect_protocol_error(client, b"*11\r\n", "unauthenticated multibulk length")
    expect_protocol_error(proxy.client(), b"*1\r\n$16385\r\n", "unauthenticated bulk length")
    expect_protocol_error(proxy.client(), b"x" * 16385, "too big inline request")
    large = [("AUTH", "secret"), ("APPEND", "a", "x" * 3 * MIB), ("EXISTS", *range(100))]
    assert proxy.client().pipeline(large) == ["OK", 3 * MIB, 0]


@pytest.mark.threads
def test_total_buffer_memory_sheds_the_heaviest_client_first(lab, cluster):
    proxy = lab.proxy(cluster, {"limits": {"total_buffer_memory": "16mb"}})
    light, heavy = proxy.client(), proxy.client()
    request = encode(("APPEND", "a", "x" * MIB))
    light.write(request[:-10])
    with contextlib.suppress(ConnectionError):
        heavy.write(encode(("APPEND", "b", "x" * 30 * MIB))[:-10])
    proxy.await_log("total_buffer_memory")
    assert heavy.is_closed() or heavy.read().startswith("OOM")
    light.write(request[-10:])
    assert light.read() == MIB


def test_idle_timeout_spares_clients_that_wait_for_something(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"idle_timeout": "1s"}})
    blocked = proxy.client()
    blocked.send("BLPOP", "a", 0)
    subscriber = proxy.client()
    subscriber.ok("SUBSCRIBE", "news")
    assert proxy.client().is_closed()
    proxy.client().pipeline([("RPUSH", "a", 1), ("PUBLISH", "news", 2)])
    assert (blocked.read(), subscriber.read()) == ([b"a", b"1"], [b"message", b"news", b"2"])


@pytest.mark.parametrize("interval, timer", [("60s", "02"), ("0", "00")])
def test_tcp_keepalive(lab, cluster, interval, timer):
    proxy = lab.proxy(cluster, {"proxy": {"tcp_keepalive": interval}})
    client = proxy.client()
    client.ok("PING")
    ends = [f"0100007F:{port:04X}" for port in (proxy.port, client.socket.getsockname()[1])]

    def running_timer():
        with open("/proc/net/tcp") as table:
            return next((row[5][:2] for row in map(str.split, table) if row[1:3] == ends), None)

    wait_for(lambda: running_timer() == timer, "the kernel's timer")


def test_clients_are_refused_while_descriptors_remain_for_links(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}}, wrapper=["prlimit", "--nofile=96:96"])
    first = wait_for(lambda: admitted(proxy))
    crowd = [proxy.client() for _ in range(150)]
    assert crowd[-1].read() == NO_ROOM
    assert first("MSET", "a", 1, "b", 2, "c", 3) == "OK"
    proxy.close_clients()
    wait_for(lambda: admitted(proxy), "a new client to be served")


@pytest.mark.unsanitized
def test_with_no_descriptor_left_the_proxy_neither_spins_nor_dies(lab, cluster):
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "1s"}})
    client = proxy.client()
    client.ok("SET", "a", 1)
    usual = resource.prlimit(proxy.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(proxy.pid, resource.RLIMIT_NOFILE, (3, usual[1]))
    waiting, cpu_before = proxy.client(), proxy.cpu_seconds()
    assert "Too many open files" in client.error("BLPOP", "b", 1)
    assert proxy.cpu_seconds() - cpu_before < 0.25
    assert client("GET", "a") == b"1"
    resource.prlimit(proxy.pid, resource.RLIMIT_NOFILE, usual)
    assert waiting("GET", "a") == b"1"


@pytest.mark.unsanitized
def test_memory_returns_after_a_burst(lab, cluster):
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "30s"}})
    clients, before = [proxy.client() for _ in range(20)], proxy.memory_mib()
    clients[0].ok("SET", "a", "x" * MIB)
    for client in clients:
        client.write(encode(("GET", "a")) * 4)
    assert all(len(client.read()) == MIB for client in clients for _ in range(4))
    clients[0].ok("SET", "b", "x" * 40 * MIB)
    clients[0].ok("MGET", *numbered(30_000))
    assert proxy.memory_mib("VmHWM") > before + 40
    wait_for(lambda: proxy.memory_mib() < before + 5, "the memory to return")


@pytest.mark.unsanitized
def test_ten_thousand_idle_clients_cost_under_two_kib_each(lab, cluster, record_property):
    count, (_, most_files) = 10_000, resource.getrlimit(resource.RLIMIT_NOFILE)
    if most_files < count + 2000:
        pytest.skip("the limit on open files is too low")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    proxy = lab.proxy(cluster, {"proxy": {"max_clients": count + 10}})
    before = proxy.memory_mib()
    with contextlib.ExitStack() as stack:
        for _ in range(count // 100):
            batch = [socket.create_connection((HOST, proxy.port), 30) for _ in range(100)]
            for connection in batch:
                stack.enter_context(connection).sendall(encode(("EXISTS", "a")))
            assert all(connection.recv(16) == b":0\r\n" for connection in batch)
        bytes_each = (proxy.memory_mib() - before) * MIB / count
        record_property("bytes for each idle client", round(bytes_each))
        assert bytes_each < 2 * KIB
        assert proxy.client()("INCR", "a") == 1
