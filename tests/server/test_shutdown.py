"""SIGTERM, and handing the port to a new process."""

import os
import re
import signal
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from harness import HOST, Client, Error, Iteration, NIL_ARRAY, Proxy, numbered, proxy_binary, wait_for

pytestmark = pytest.mark.threads

PATIENT = {"proxy": {"drain_timeout": "20s"}}


def refuses(port):
    try:
        socket.create_connection((HOST, port), 5).close()
    except ConnectionRefusedError:
        return True
    return False


def successor_of(lab, old):
    new = Proxy(proxy_binary(), old.port, lab.folder("successor-"), old.settings, ["--takeover"])
    lab.proxies.append(lab.keep(new))
    return new


def test_what_is_in_flight_is_answered_and_idle_clients_are_closed(lab):
    cluster = lab.cluster(1)
    proxy, node = lab.proxy(cluster, PATIENT), cluster.primaries[0]
    idle, busy = proxy.client(), proxy.client()
    idle.ok("PING")
    node.admin.ok("CLIENT", "PAUSE", 30_000, "WRITE")
    busy.write(b"INCR a\r\nINCR a\r\n")
    wait_for(lambda: node.admin.info("clients")["blocked_clients"] == "1", "the write to reach the node")
    proxy.signal(signal.SIGTERM)
    assert idle.is_closed()
    assert refuses(proxy.port)
    node.admin.ok("CLIENT", "UNPAUSE")
    assert [busy.read(), busy.read()] == [1, 2]
    assert busy.is_closed() and proxy.await_exit() == 0
    assert "drain_timeout has passed" not in proxy.log()


def test_a_transaction_that_has_begun_may_finish(lab, cluster):
    proxy = lab.proxy(cluster, PATIENT)
    idle, client = proxy.client(), proxy.client()
    assert [idle("PING"), client("MULTI"), client("INCR", "a")] == ["PONG", "OK", "QUEUED"]
    proxy.signal(signal.SIGTERM)
    assert idle.is_closed()
    assert client("EXEC") == [1]
    assert proxy.await_exit() == 0


def test_blocked_clients_and_subscribers_do_not_hold_it_up(lab, cluster):
    proxy = lab.proxy(cluster, PATIENT)
    one_slot, two_slots, subscriber, admin = (proxy.client() for _ in range(4))
    one_slot.send("BLPOP", "a", 0)
    two_slots.send("BLPOP", "a", "b", 0)
    subscriber.ok("SUBSCRIBE", "news")
    wait_for(lambda: admin.ok("CLIENT", "LIST").count(b"flags=b") == 2, "both to block")
    proxy.signal(signal.SIGTERM)
    assert one_slot.read() == two_slots.read() == NIL_ARRAY
    assert subscriber.is_closed() and proxy.await_exit() == 0
    assert "drain_timeout has passed" not in proxy.log()


def test_a_hung_node_delays_the_exit_only_until_drain_timeout(lab):
    cluster = lab.cluster(1)
    proxy, node = lab.proxy(cluster, {"cluster": {"timeout": "10m"}}), cluster.primaries[0]
    node.admin.ok("CLIENT", "PAUSE", 600_000, "WRITE")
    client = proxy.client()
    client.send("INCR", "a")
    wait_for(lambda: node.admin.info("clients")["blocked_clients"] == "1", "the write to reach the node")
    proxy.signal(signal.SIGTERM)
    assert proxy.await_exit() == 0 and client.is_closed()
    assert "drain_timeout has passed" in proxy.log()


def test_a_second_proxy_on_the_port_is_told_so(lab, cluster):
    proxy = lab.proxy(cluster)
    second = subprocess.run([proxy_binary(), "-c", proxy.file], capture_output=True, text=True, timeout=30)
    assert second.returncode == 1
    assert f"cannot listen on {HOST}:{proxy.port}: Address already in use" in second.stderr
    assert "--takeover" in second.stderr
    assert proxy.client()("PING") == "PONG"


class Counter(threading.Thread):
    """Increments its own key, on a new connection each time or on one for as long as that lasts."""

    def __init__(self, port, key, reconnects):
        super().__init__(daemon=True)
        self.port, self.key, self.reconnects = port, key, reconnects
        self.replies, self.faults, self.running = [], [], True
        self.start()

    def run(self):
        while self.running:
            try:
                with Client(self.port) as client:
                    self.replies.append(client("INCR", self.key))
                    while self.running and not self.reconnects:
                        self.replies.append(client("INCR", self.key))
            except OSError as error:
                self.faults.append(error)

    def await_more(self):
        enough = len(self.replies) + 20
        wait_for(lambda: len(self.replies) >= enough, "the load to go on")


def test_an_upgrade_under_load_refuses_no_connection_and_a_scan_goes_on(lab, cluster):
    keys = cluster.load(numbered(10_000))
    path, metrics = lab.folder() / "respan.sock", f"{HOST}:{lab.port()}"
    port = lab.port()
    listening = {"listen": [f"{HOST}:{port}", path], **PATIENT["proxy"]}
    proxy = lab.proxy(cluster, {"proxy": listening, "metrics": {"listen": metrics}}, port=port)
    brief, lasting = Counter(port, "brief", True), Counter(port, "lasting", False)
    scan = Iteration(proxy.client(), "MATCH", "key:*", "COUNT", 100)
    for upgrade in (1, 2):
        scan.until(upgrade * 3000)
        old, proxy = proxy, successor_of(lab, proxy)
        proxy.spawn()
        assert old.await_exit() == 0
        brief.await_more()
        lasting.await_more()
        scan.client = proxy.client()
    scan.finish()
    for counter in (brief, lasting):
        counter.running = False
        counter.join()
        assert counter.replies == list(range(1, len(counter.replies) + 1)), "a write ran and was not answered"
    assert brief.faults == []
    assert len(lasting.faults) == 2 and not any(isinstance(e, ConnectionRefusedError) for e in lasting.faults)
    assert scan.seen.keys() == keys and scan.repeats == 0
    with Client(path) as local:
        assert local("PING") == "PONG"
    proxy.stop()
    assert not path.exists()


def test_the_old_process_serves_on_if_the_new_one_cannot_reach_the_cluster(lab, cluster):
    old = lab.proxy(cluster)
    new = successor_of(lab, old)
    new.configure({"cluster": {"seeds": f"{HOST}:{lab.port()}"}})
    new.spawn()
    new.await_log("cannot read the cluster's topology")
    assert not any(isinstance(old.client()("GET", "a"), Error) for _ in range(10))
    new.stop()
    old.await_log("carries on")
    assert old.client()("PING") == "PONG"


def test_takeover_with_nothing_to_take_over_just_starts(lab, cluster):
    assert lab.proxy(cluster, arguments=["--takeover"]).client()("PING") == "PONG"


@pytest.mark.parametrize("held", ["socket", "socket and hatch"])
def test_takeover_waits_for_a_proxy_that_is_stopping(lab, cluster, held):
    """Such a proxy closes its hatch, even on a successor, and then its socket. A real one is too quick."""
    old = lab.proxy(cluster)
    inodes = wait_for(lambda: {os.readlink(fd) for fd in Path(f"/proc/{old.pid}/fd").iterdir()})
    rows = map(str.split, Path("/proc/net/unix").read_text().splitlines())
    (name,) = (row[-1] for row in rows if row[-1].startswith("@respan/") and f"socket:[{row[6]}]" in inodes)
    old.stop()
    new = successor_of(lab, old)
    with socket.create_server((HOST, old.port)), socket.socket(socket.AF_UNIX) as hatch:
        if "hatch" in held:
            hatch.bind("\0" + name[1:])
            hatch.listen()
            hatch.settimeout(30)
        new.spawn()
        if "hatch" in held:
            hatch.accept()[0].close()
        else:
            status = Path(f"/proc/{new.pid}/status")
            wait_for(lambda: re.search(r"\nvoluntary_ctxt_switches:\s+\d{3}", status.read_text()), "retries")
    new.await_routing()


def test_systemd_hears_of_each_stage(lab, cluster):
    path = lab.folder() / "notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(path))
        systemd.settimeout(30)
        proxy = lab.proxy(cluster, environment={"NOTIFY_SOCKET": str(path)})
        assert systemd.recv(100) == b"READY=1\nMAINPID=%d" % proxy.pid
        proxy.signal(signal.SIGHUP)
        assert systemd.recv(100).startswith(b"RELOADING=1\n") and systemd.recv(100).startswith(b"READY=1\n")
        proxy.signal(signal.SIGTERM)
        assert systemd.recv(100) == b"STOPPING=1"
        assert proxy.await_exit() == 0
