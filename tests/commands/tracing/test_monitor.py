"""MONITOR."""

import re
import shlex
import socket
import time

import pytest

from harness import Client, Error, numbered, wait_for
from harness.conversation import speaking

LINE = re.compile(r"(\d+\.\d{6}) \[(\d+) (\S+)\] (.*)")
LAST = '"ECHO" "last"'


def viewing(server, protocol=2):
    viewer = speaking(server, protocol)
    assert viewer("MONITOR") == "OK"
    return viewer


def address_of(client):
    return "%s:%d" % client.socket.getsockname()


def lines_so_far(server, viewer):
    """Each is a time, a database, an address and a command."""
    server.client().ok("ECHO", "last")
    lines = []
    while (line := LINE.fullmatch(viewer.read()).groups())[3] != LAST:
        lines.append(line)
    return lines


def shown_of(server, conversation):
    viewer, client = viewing(server), server.client()
    for command in conversation.split(";"):  # In a pipeline, some servers leave a refused AUTH unanswered.
        client(*shlex.split(command))
    lines = lines_so_far(server, viewer)
    return [(database, text) for _, database, address, text in lines if address == address_of(client)]


def set_user(nodes, rules):
    for node in nodes:
        node.admin.ok("ACL", "SETUSER", "u", "on", ">p", *rules.split())


@pytest.mark.parametrize(
    "conversation",
    [
        "set a 1; GET b; MSET a 1 b 2 c 3; DEL a b; SCAN 0; KEYS *; DBSIZE; PING; SET a b c d; BLPOP q 0.01",
        "NOPE; GET; EXEC; DISCARD; EVAL return 0; EVALSHA x 0; PUBLISH a b; SUBSCRIBE a; GET a; RESET; QUIT",
        "AUTH x; AUTH u p; HELLO 3 AUTH u p SETNAME n; HELLO 2 SETNAME n auth u x; HELLO",
        "CONFIG GET port; CONFIG SET masterauth; ACL LIST; ACL WHOAMI; CLIENT LIST; CLIENT ID; SLOWLOG LEN",
        "MULTI; SET a 1; EVAL return 0; CLIENT LIST; CLIENT ID; INCR a; EXEC; MULTI; EXEC",
        "MULTI; GET a; DISCARD; MULTI; GET a; GET; EXEC; WATCH a; SET a 1; MULTI; GET a; EXEC",
    ],
)
def test_it_shows_what_one_server_shows(proxy, standalone, conversation):
    assert shown_of(proxy, conversation) == shown_of(standalone, conversation) != []


def test_every_byte_is_escaped_as_on_one_server(proxy, standalone, protocol):
    words = [b"", bytes(range(256)) * 100, b'"\r\n', b"\\"]
    if standalone.is_valkey and standalone.version == (8, 1):  # It fails to escape these two.
        words = [word.translate(None, b'"\\') for word in words]

    def shown(server):
        viewer, client = viewing(server, protocol), server.client()
        client.ok("MSET", *words)
        client.write(b"ECHO 'in line'\r\n")
        client.read()
        return [line[3] for line in lines_so_far(server, viewer) if line[2] == address_of(client)]

    assert shown(proxy) == shown(standalone) != []


def test_no_password_is_shown_even_in_a_command_that_is_refused(proxy):
    conversation = """AUTH u secret x; HELLO 4 AUTH u secret; HELLO 3 x AUTH u secret; HELLO 3 AUTH secret;
        MIGRATE h 1 k 0 1 AUTH secret; MULTI; AUTH secret; EXEC; RENAME a secret; PROXY CONFIG"""
    shown = [text for _, text in shown_of(proxy, conversation)]
    assert [text.split()[0] for text in shown] == ['"AUTH"', *['"HELLO"'] * 3, '"MULTI"', '"EXEC"']
    assert "secret" not in "".join(shown)


def test_each_line_names_its_database(lab, standalone):
    if not standalone.is_valkey or standalone.version < (9,):
        pytest.skip("a cluster has databases from Valkey 9 on")
    proxy = lab.proxy(lab.cluster(2, options={"cluster-databases": 16}))
    conversation = """GET a; SELECT 3; GET b; SELECT 99; MULTI; SELECT 2; GET a; EXEC;
        MULTI; GET a; EXEC; RESET; GET a"""
    assert shown_of(proxy, conversation) == shown_of(standalone, conversation) != []


def test_a_viewer_is_never_idle(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"idle_timeout": "1s"}})
    viewer = viewing(proxy)
    assert proxy.client().is_closed()
    assert viewer("PING") == "PONG"


def test_a_blocked_command_is_shown_at_once_and_once(server):
    viewer, client = viewing(server), server.client()
    client.send("BLPOP", "a", "b", 0)
    while not viewer.read().endswith('"BLPOP" "a" "b" "0"'):
        pass
    server.client().ok("RPUSH", "b", "x")
    assert client.read() == [b"b", b"x"]
    assert address_of(client) not in [line[2] for line in lines_so_far(server, viewer)]


@pytest.mark.threads
def test_viewers_on_all_workers_see_all_clients_in_one_order(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 4}})
    viewers, clients = [viewing(proxy) for _ in range(4)], [proxy.client() for _ in range(4)]
    keys, began = numbered(200), time.time()
    for client in clients:
        for key in keys:  # KEYS waits for the commands before it, and so is dispatched again.
            client.send("GET", key)
        client.send("KEYS", "x")
    assert all([client.read() for _ in range(len(keys) + 1)][-1] == [] for client in clients)
    for n, key in enumerate(keys):
        clients[n % 4].ok("SET", key, 1)

    lines, *others = (lines_so_far(proxy, viewer) for viewer in viewers)
    assert others == [lines] * 3
    pipeline = [f'"GET" "{key.decode()}"' for key in keys] + ['"KEYS" "x"']
    for client in clients:
        assert [line[3] for line in lines[: -len(keys)] if line[2] == address_of(client)] == pipeline
    assert [line[3] for line in lines[-len(keys) :]] == [f'"SET" "{key.decode()}" "1"' for key in keys]
    assert began - 1 <= float(lines[0][0]) <= float(lines[-1][0]) <= time.time() + 1

    for viewer in viewers:
        viewer.send("RESET")
        while viewer.read() != "RESET":
            pass
    assert viewers[0].pipeline([("GET", "a"), ("PING",)]) == [None, "PONG"]
    assert shown_of(proxy, "GET a") == [("0", '"GET" "a"')]


def test_addresses_of_unix_sockets_and_of_ipv6(lab, cluster):
    port, path = lab.port(), lab.folder() / "socket"
    listen = [f"127.0.0.1:{port}", path]
    try:
        socket.create_server(("::1", port), family=socket.AF_INET6).close()
        listen.append(f"[::1]:{port}")
    except OSError:
        pass  # This machine has no IPv6.
    proxy = lab.proxy(cluster, {"proxy": {"listen": listen}}, port=port)
    viewer = viewing(proxy)
    with Client(path) as client:
        client.ok("PING")
        assert LINE.fullmatch(viewer.read())[3] == f"unix:{path}"
    if len(listen) == 3:
        client = proxy.client(host="::1")
        client.ok("PING")
        assert LINE.fullmatch(viewer.read())[3] == f"[::1]:{client.socket.getsockname()[1]}"


def test_what_a_viewer_may_send(server):
    def reply_to(command):
        viewer.send(*command.split())
        while isinstance(reply := viewer.read(), str) and LINE.fullmatch(reply):
            pass
        return reply

    viewer = server.client()
    own = viewer("CLIENT", "ID")
    assert isinstance(viewer.pipeline([["MULTI"], ["MONITOR"], ["EXEC"]])[2][0], Error)
    assert viewer("MONITOR") == "OK"
    assert b" flags=O " in server.client()("CLIENT", "LIST", "ID", own)
    for command in ("GET a", "MSET a 1 b 2", "SCAN 0", "FLUSHALL", "EVAL x 0", "PUBLISH a b", "SPUBLISH a b"):
        assert reply_to(command) == "ERR Replica can't interact with the keyspace"
    viewer.send("MONITOR")
    assert [reply_to(command) for command in ("PING", "WATCH a", "QUIT")] == ["PONG", "OK", "OK"]
    assert viewer.is_closed()


def test_it_needs_the_right_for_as_long_as_it_lasts_and_shows_nothing_that_lacks_one(lab):
    cluster, standalone = lab.cluster(2), lab.node()
    proxy = lab.proxy(cluster)
    set_user([*cluster.nodes, standalone], "+@all -set -mget -time -monitor ~*")
    conversation = "AUTH u p; GET a; SET a 1; MGET a b; TIME; MULTI; GET a; SET a 1; EXEC"
    assert shown_of(proxy, conversation) == shown_of(standalone, conversation) != []

    viewer = proxy.client()
    viewer.ok("AUTH", "u", "p")
    assert re.fullmatch("NOPERM .* 'monitor' command", viewer.error("MONITOR"))
    set_user(cluster.nodes, "-@all +monitor")
    viewer.ok("MONITOR")
    assert lines_so_far(proxy, viewer) == []
    assert cluster.calls("monitor") == 0
    set_user(cluster.nodes, "-monitor")
    assert viewer.is_closed()


def test_a_viewer_is_closed_when_its_right_cannot_be_confirmed(lab):
    cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
    viewer = viewing(lab.proxy(cluster, {"cluster": {"timeout": "2s"}}))
    for node in cluster.nodes:
        node.kill()
    assert viewer.is_closed()


def test_the_right_is_checked_in_a_database_that_the_proxy_s_user_may_not_select(lab, standalone):
    if not standalone.is_valkey or standalone.version < (9,):
        pytest.skip("a cluster has databases from Valkey 9 on")
    cluster = lab.cluster(2, options={"cluster-databases": 16})
    set_user(cluster.nodes, "+@all -select ~*")
    proxy = lab.proxy(cluster, {"cluster": {"user": "u", "password": "p"}})
    viewer = viewing(proxy)
    viewer.ok("SELECT", 1)
    assert viewer.read().endswith('"SELECT" "1"')
    cluster.everywhere("ACL", "SETUSER", "default", "-monitor")
    assert viewer.is_closed()
    proxy.await_log("may no longer run MONITOR")


@pytest.mark.threads
def test_a_viewer_that_falls_behind_is_dropped_alone(lab, cluster):
    proxy = lab.proxy(cluster, {"limits": {"subscriber_output": "1mb"}})
    idle, reader, client = viewing(proxy), viewing(proxy), proxy.client()

    def is_dropped():
        for _ in range(20):
            client.ok("EXISTS", "x" * 100_000)
            assert reader.read().endswith('x"')
        return "subscriber_output" in proxy.log()

    wait_for(is_dropped)
    assert len(idle.stream.read()) > 0
    assert client("SET", "a", b"\0" * 300_000) == "OK"
    assert reader.is_closed()
