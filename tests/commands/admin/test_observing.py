"""Metrics, health checks, PROXY STATS and the log."""

import http.client
import json
import re
import signal
import socket

import pytest

from harness import HOST, ROOT, Iteration, numbered, output_of, slot_of, wait_for

pytestmark = pytest.mark.threads


class Observed:
    def __init__(self, lab, cluster, settings={}, **options):
        self.port = lab.port()
        self.proxy = lab.proxy(cluster, {"metrics": {"listen": f"{HOST}:{self.port}"}, **settings}, **options)

    def get(self, path, method="GET"):
        connection = http.client.HTTPConnection(HOST, self.port, timeout=30)
        connection.request(method, path)
        with connection.getresponse() as response:
            return response.status, response.read().decode()

    def metrics(self):
        return samples(self.get("/metrics")[1])


def samples(text):
    pairs = (line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    return {name.removeprefix("respan_"): float(value) for name, value in pairs}


def test_commands_are_counted_by_name_over_all_workers(lab, cluster):
    observed = Observed(lab, cluster, {"proxy": {"workers": 3}})
    clients = [observed.proxy.client() for _ in range(6)]
    for client in clients:
        client.pipeline([*(("GET", key) for key in numbered(20)), ("GET",), ('made"up\n',), ("CLIENT", "ID")])
    metrics = observed.metrics()
    assert metrics['commands_total{command="get"}'] == 126
    assert metrics['command_errors_total{command="get"}'] == 6
    assert metrics['command_duration_seconds_bucket{command="get",le="+Inf"}'] == 126
    assert metrics['command_duration_seconds_sum{command="get"}'] > 0
    assert metrics['commands_total{command="client|id"}'] == 6
    assert metrics['errors_total{kind="unknown_command"}'] == 6
    assert not any("made" in name for name in metrics)
    wait_for(lambda: observed.metrics()["clients"] == 6, "the count of clients")
    assert all(1 <= metrics[f'worker_clients{{worker="{n}"}}'] <= 3 for n in range(3))


def test_promtool_accepts_the_metrics_and_the_manual_names_each(lab, cluster):
    observed = Observed(lab, cluster)
    text = observed.get("/metrics")[1]
    assert output_of("promtool", "check", "metrics", input=text.encode()) == ""
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"# TYPE (\w+)", text)) == set(re.findall(r"^\| `(respan_\w+)", manual, re.M))
    rules = lab.folder() / "alerts.yml"
    rules.write_text(re.search(r"```yaml\n(.*?)```", manual, re.S)[1])
    assert "SUCCESS" in output_of("promtool", "check", "rules", rules)


def test_proxy_stats_shows_the_same(lab, cluster):
    observed = Observed(lab, cluster)
    client = observed.proxy.client()
    client.ok("SET", "a", 1)
    metrics = observed.metrics()
    stats = samples(client.ok("PROXY", "STATS").decode())
    assert stats.keys() == metrics.keys() and stats['commands_total{command="set"}'] == 1


def test_redirects_scans_and_node_states_show(lab):
    cluster = lab.cluster()
    cluster.load(numbered(2000))
    observed = Observed(lab, cluster)
    client, target = observed.proxy.client(), cluster.other_than(cluster.node_of("a"))
    Iteration(client, "MATCH", "{b}*").finish()
    scan = Iteration(client, "COUNT", 100).until(500)
    cluster.open_move(slot_of("a"), target)
    client.ok("GET", "a")
    cluster.close_move(slot_of("a"), target)
    scan.finish()
    metrics = observed.metrics()
    assert metrics['redirects_total{kind="ask"}'] == 1
    assert (metrics["scan_narrowed_total"], metrics["scan_repairs_total"]) == (1, 1)
    assert metrics["scan_pages_total"] == scan.calls + 1
    observed.proxy.await_log("topology: 1 slots changed owner")

    up = f'node_up{{node="{target.address}",id="{target.id.decode()}",role="primary"}}'
    assert metrics[up] == 1
    target.kill()
    wait_for(lambda: observed.metrics()[up] == 0, "the node to show as down")
    observed.proxy.await_log(f"topology: node {target.address} ({target.id.decode()[:8]}) has failed")


def test_readiness_follows_the_cluster_and_the_drain(lab):
    cluster = lab.cluster(1)
    node = cluster.primaries[0]
    observed = Observed(lab, cluster, {"proxy": {"drain_timeout": "1m"}})
    assert observed.get("/readyz") == (200, "ok\n")
    node.kill()
    wait_for(lambda: observed.get("/readyz")[0] == 503, "the proxy not to be ready")
    assert observed.get("/healthz") == (200, "ok\n")
    node.start()
    wait_for(lambda: observed.get("/readyz")[0] == 200, "the proxy to be ready again")
    with observed.proxy.client() as client:
        client.ok("MULTI")
        observed.proxy.signal(signal.SIGTERM)
        wait_for(lambda: observed.get("/readyz") == (503, "draining\n"), "the drain to show")
    assert observed.proxy.await_exit() == 0


def test_odd_requests_get_an_answer_and_silent_ones_shut_nobody_out(lab, cluster):
    observed = Observed(lab, cluster)
    silent = [socket.create_connection((HOST, observed.port)) for _ in range(100)]
    assert observed.get("/metrics?x=1", "HEAD") == (200, "")
    assert observed.get("/")[0] == 404
    assert observed.get("/metrics", "DELETE")[0] == 405
    assert observed.get("/" + "x" * 20_000)[0] == 431
    for connection in silent:
        connection.close()


def test_json_logs_are_one_object_a_line_whatever_they_quote(lab, cluster):
    proxy = lab.proxy(cluster, {"log": {"format": "json"}})
    proxy.file = proxy.file.rename(proxy.folder / "other")
    (proxy.folder / "respan.ini").write_bytes(b'[proxy]\nmax_clients = "\\\x1b\xff"\n')
    proxy.signal(signal.SIGHUP)
    proxy.await_log("nothing has changed")
    events = [json.loads(line) for line in proxy.log().splitlines()]
    assert all(event.keys() == {"time", "level", "message"} for event in events)
    assert any(event["level"] == "error" and "max_clients" in event["message"] for event in events)


def test_a_repeated_event_is_logged_at_a_bounded_rate(lab, cluster):
    proxy = lab.proxy(cluster)
    for _ in range(300):
        with proxy.client() as browser:
            browser.write(b"POST / HTTP/1.1\r\n")
            assert browser.is_closed()
    assert 30 <= proxy.log().count("it sent an HTTP request") < 300


DEBUG = {"log": {"level": "debug"}}


def debug_lines(proxy, pattern):
    """Waits for lines of the debug log that match, and returns the groups of each."""
    return wait_for(lambda: re.findall(f"(?m)Z debug {pattern}$", proxy.log()), f"the log says {pattern}")


def test_the_debug_log_is_off_until_a_reload_turns_it_on(lab, cluster):
    proxy = lab.proxy(cluster)
    assert proxy.client()("INCR", "a") == 1
    assert "Z debug" not in proxy.log()
    proxy.reload(DEBUG)
    proxy.client()("BLPOP", "nothing", 0.01)
    assert debug_lines(proxy, r"link .*: private, RESP2, for clients without a password, in database 0")


def test_the_debug_log_follows_a_link_from_opening_to_closing(lab):
    cluster = lab.cluster(1)
    node, proxy = cluster.primaries[0], lab.proxy(cluster, DEBUG)
    client = proxy.client()
    client.send("BLPOP", "nothing", 0)
    [link] = debug_lines(proxy, rf"(link \w+ to node {node.address}) is opening at {HOST}: private, .*")
    assert debug_lines(proxy, f"{link} is ready")
    node.client()("CLIENT", "KILL", "TYPE", "normal")
    assert debug_lines(proxy, f"{link} is closed: (it closed the connection|Connection reset by peer)")


def test_the_debug_log_shows_redirects_and_retries_but_no_data(lab):
    cluster = lab.cluster(2, password="secret-password")
    proxy = lab.proxy(cluster, {**DEBUG, "cluster": {"timeout": "500ms"}})
    client = proxy.client()
    assert client("AUTH", "secret-password") == "OK"
    here, gone, slot = "{secret}here", "{secret}gone", slot_of("secret")
    source = cluster.node_of(here)
    target = cluster.other_than(source)
    assert client("SET", here, "secret-value") == "OK"
    cluster.open_move(slot, target)

    assert client("SET", gone, "secret-value") == "OK"
    assert debug_lines(proxy, f"node {source.address} redirects slot {slot} to .*{target.port} with ASK")
    assert debug_lines(proxy, f"a write for slot {slot} will be sent again after try 1: it was redirected")
    assert client("SUNION", here, gone).startswith("TRYAGAIN")
    assert debug_lines(proxy, f"a call for slot {slot} will be sent again after try 2: TRYAGAIN Multiple .*")
    assert debug_lines(proxy, rf"a call for slot {slot} fails after try \d+: .*")

    for error in ("NOSCRIPT secret", "BUSY secret", f"MOVED {slot} secret:1", "secret"):
        client("EVAL", "return redis.error_reply(ARGV[1])", 1, here, error)
    assert client("AUTH", "secret-typo").startswith("WRONGPASS")
    assert "secret" not in proxy.log()


def test_the_debug_log_says_why_a_scan_repairs(lab):
    cluster = lab.cluster(2)
    keys = cluster.load(numbered(2000))
    proxy = lab.proxy(cluster, DEBUG)
    assert set(Iteration(proxy.client(), "COUNT", 100).finish().seen) == keys
    assert "scan:" not in proxy.log()

    source, target = cluster.primaries
    iteration = Iteration(proxy.client(), "COUNT", 100).until(200)
    cluster.move(slot_of(next(key for key in keys if cluster.node_of(key) is source)), target)
    assert set(iteration.finish().seen) == keys
    assert debug_lines(proxy, f"scan: repairs 1 of the slots of node {source.address}: they have moved.*")

    iteration = Iteration(proxy.client(), "COUNT", 100).until(200)
    owned = len(cluster.slots(source))
    cluster.restart(source)
    iteration.finish()
    assert debug_lines(proxy, f"scan: repairs {owned} of the slots of node {source.address}: it has rest.*")

    cluster.open_move(cluster.slots(source)[0], target)
    Iteration(proxy.client(), "COUNT", 100).finish()
    assert debug_lines(proxy, "scan: repairs 1 of the slots: they were moving.*")


def test_a_node_that_quotes_a_password_back_does_not_get_it_logged(lab):
    cluster = lab.cluster(1, options={"rename-command": 'AUTH ""'})
    settings = {**DEBUG, "cluster": {"password": "secret-password"}}
    proxy = lab.proxy(cluster, settings, wait=False)
    proxy.await_log("unknown command")
    assert "secret" not in proxy.log() + str(proxy.client()("SCAN", 0))


@pytest.mark.parametrize("command, code", [("AUTH", b"ERR"), ("SCAN", b"BUSY")])
def test_an_error_in_other_words_gets_nothing_logged_that_it_quotes(lab, command, code):
    cluster = lab.cluster(1)
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
    fake = lab.fake_node(cluster)
    proxy = lab.proxy(cluster, {**DEBUG, "cluster": {"timeout": "200ms"}})
    client = proxy.client()
    client.pipeline([("AUTH", "app", "secret"), ("SET", "a", 1)])

    def quote(peer):
        words = b",".join(peer.command)
        return b"-%s:%s\r\n" % (code, words) if b"secret" in words else peer.forward()

    fake.on(command, quote)
    client.error(*(("BLPOP", "q", 0.01) if command == "AUTH" else ("SCAN", 0, "MATCH", "secret*")))
    assert code.decode() in proxy.log() and "secret" not in proxy.log()


def test_the_debug_log_says_when_a_repair_is_lost_between_proxies(lab):
    cluster = lab.cluster(2)
    cluster.load(numbered(6000, b"{a}"))
    client, slot = lab.proxy(cluster).client(), slot_of(b"a")
    cluster.open_move(slot, next(node for node in cluster.primaries if node is not cluster.owner[slot]))
    iteration, other = Iteration(client, "COUNT", 100).until(200), lab.proxy(cluster, DEBUG)
    cluster.close_move(slot, next(node for node in cluster.primaries if node is not cluster.owner[slot]))
    other.client().ok("SCAN", iteration.cursor)
    assert debug_lines(other, "scan: repairs every slot.*")
