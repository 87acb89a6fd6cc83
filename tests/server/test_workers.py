"""Which worker gets a client, and when a worker sleeps."""

import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import pytest

from harness import HOST, Client, encode, wait_for

pytestmark = [pytest.mark.any_server, pytest.mark.threads]


def workers_of(proxy):
    tasks = sorted(Path(f"/proc/{proxy.pid}/task").iterdir(), key=lambda task: int(task.name))
    return [task for task in tasks if (task / "comm").read_text() == "respan-worker\n"]


def sleeps(task):
    return int((task / "status").read_text().split("\nvoluntary_ctxt_switches:")[1].split()[0])


def test_lasting_clients_are_spread_evenly_among_brief_ones(lab, cluster):
    port = lab.port()
    proxy = lab.proxy(cluster, {"proxy": {"workers": 4}, "metrics": {"listen": f"{HOST}:{port}"}})

    def loads():
        with urlopen(f"http://{HOST}:{port}/metrics", timeout=30) as lines:
            return sorted(int(line.split()[1]) for line in lines if line.startswith(b"respan_worker_clients"))

    lasting = []
    for count in range(12):
        with Client(proxy.port) as brief:
            brief.ok("PING")
        wait_for(lambda: sum(loads()) == count, "the brief client to have left")
        lasting.append(proxy.client())
    ids = [client("CLIENT", "ID") for client in lasting]
    assert ids == sorted(set(ids)) and loads() == [3] * 4


@pytest.mark.unsanitized
def test_one_brief_client_after_another_wakes_no_second_thread(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 2}, "cluster": {"refresh_interval": "1m"}})
    others = [Path(f"/proc/{proxy.pid}/task/{proxy.pid}"), workers_of(proxy)[1]]
    before = sum(map(sleeps, others))
    for count in range(1, 501):
        with Client(proxy.port) as client:
            assert client("INCR", "a") == count
    assert sum(map(sleeps, others)) - before < 250


def test_a_client_that_has_left_makes_room_for_the_next(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1, "max_clients": 1}})
    proxy.freeze()
    Client(proxy.port).close()
    second, third = proxy.client(), proxy.client()
    proxy.thaw()
    assert second("PING") == "PONG"
    assert third.read() == "ERR max number of clients reached"


@pytest.mark.parametrize("workers", [1, 4])
def test_a_crowd_that_will_be_refused_leaves_the_descriptors_for_links(lab, cluster, workers):
    proxy = lab.proxy(cluster, {"proxy": {"workers": workers}}, wrapper=["prlimit", "--nofile=256:256"])
    admitted = [proxy.client() for _ in range(192)]
    assert {client("PING") for client in admitted} == {"PONG"}
    proxy.freeze()
    crowd = [proxy.client() for _ in range(100)]
    proxy.thaw()
    assert {client.read() for client in crowd} == {"ERR max number of clients reached"}
    assert "Too many open files" not in proxy.log()


def test_many_workers_have_descriptors_for_their_links(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 22}}, wrapper=["prlimit", "--nofile=256:256"])
    assert "room for 128 clients" in proxy.log()
    clients = [proxy.client() for _ in range(127)]  # The harness's own may not have gone yet.
    for client in clients:
        assert client.pipeline(("EXISTS", cluster.key_on(node)) for node in cluster.primaries) == [0, 0, 0]


def test_a_reload_is_confirmed_when_a_busy_worker_has_it(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 2}})
    wait_for(lambda: proxy.client().info("clients")["connected_clients"] == "1", "the harness to leave")
    clients = []
    for _ in range(22):
        clients.append(proxy.client())
        clients[-1].ok("PING")
    user, admin, neighbours = clients[0], clients[1], clients[2::2]
    for number, client in enumerate(neighbours):
        script = f"-- {number}\n" + "x=f(1) " * 4_000 + "return redis.call('DBSIZE')"
        client.write(encode(("EVAL", script, 0))[:-1])
    proxy.configure({"proxy": {"cross_slot_commands": "copy"}})
    user.ok("PING")
    for client in neighbours:
        client.write(b"\n")
    assert admin("PROXY", "RELOAD") == "OK"
    assert user("ZUNION", 2, "a", "b") == []


def test_a_reload_changes_the_keepalive_of_new_clients(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"tcp_keepalive": 0}})

    def has_timer():
        with Client(proxy.port) as client:
            client.ok("PING")
            ends = [f"0100007F:{port:04X}" for port in (proxy.port, client.socket.getsockname()[1])]

            def timer():  # 01 is that of the reply, until it has been acknowledged.
                rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
                return next((row[5][:2] for row in rows if row[1:3] == ends and row[5][:2] != "01"), None)

            return wait_for(timer, "the kernel's timer") == "02"

    for interval in ("60s", "0"):
        proxy.reload({"proxy": {"tcp_keepalive": interval}})
        assert has_timer() == (interval != "0")
        assert [has_timer() for _ in range(3)] == [interval != "0"] * 3


@pytest.mark.parametrize("workers", [1, 4])
def test_clients_that_connected_before_a_stop_are_not_reset(lab, cluster, workers):
    proxy = lab.proxy(cluster, {"proxy": {"workers": workers, "drain_timeout": "20s"}})
    proxy.freeze()
    room = int(Path("/proc/sys/net/core/somaxconn").read_text())
    clients = [proxy.client() for _ in range(min(room, 500))]
    for client in clients:
        client.send("INCR", "a")
    proxy.signal(signal.SIGTERM)
    proxy.thaw()
    # On a slow machine one may be taken for idle, and closed in good order.
    replies = sorted(client.read() for client in clients if client.stream.peek(1))
    assert proxy.await_exit() == 0
    assert replies and replies == list(range(1, int(cluster.node_of("a").admin("GET", "a")) + 1))


@pytest.mark.parametrize("busy_poll", ["0", "100us"])
def test_a_stop_amid_new_clients_answers_every_write_that_it_runs(lab, cluster, busy_poll):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 4, "drain_timeout": "20s", "busy_poll": busy_poll}})

    def count(key):
        answered = 0
        for _ in range(100_000):
            try:
                with Client(proxy.port) as client:
                    assert client("INCR", key) == answered + 1
                answered += 1
            except ConnectionError:
                return answered

    keys = [f"counter:{number}" for number in range(8)]
    with ThreadPoolExecutor(len(keys)) as pool:
        counts = pool.map(count, keys)
        wait_for(lambda: all(int(cluster.node_of(key).admin("GET", key) or 0) > 10 for key in keys), "load")
        proxy.signal(signal.SIGTERM)
        assert proxy.await_exit() == 0
        assert list(counts) == [int(cluster.node_of(key).admin("GET", key)) for key in keys]


@pytest.mark.unsanitized
def test_busy_poll_keeps_a_worker_awake_after_each_request_and_no_longer(lab, cluster):
    settings = {"proxy": {"workers": 1, "busy_poll": "10ms"}, "cluster": {"refresh_interval": "10ms"}}
    proxy = lab.proxy(cluster, settings)
    client, [worker] = proxy.client(), workers_of(proxy)

    def milliseconds(action):
        """How long the worker ran, and how long it waited for a core."""
        before = (worker / "schedstat").read_text().split()
        for _ in range(20):
            action()
            asleep = sleeps(worker)
            wait_for(lambda: sleeps(worker) > asleep, "the worker to sleep")
        after = (worker / "schedstat").read_text().split()
        return [(int(after[field]) - int(before[field])) / 1e6 for field in (0, 1)]

    assert sum(milliseconds(lambda: client("GET", "a"))) > 100
    assert milliseconds(lambda: None)[0] < 50, "news of the topology is no work"
    proxy.reload({"proxy": {"busy_poll": 0}})
    assert milliseconds(lambda: client("GET", "a"))[0] < 50
