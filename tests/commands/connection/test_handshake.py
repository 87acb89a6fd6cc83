"""The connection's own commands, and what the proxy says that it is."""

import pytest

from harness import NIL_ARRAY, encode, numbered, wait_for


def fields_of(line):
    return dict(field.split("=", 1) for field in line.decode().split())


def listed(client, *filters):
    return {int(row["id"]): row for row in map(fields_of, client.ok("CLIENT", "LIST", *filters).splitlines())}


@pytest.mark.parametrize(
    "conversation",
    [
        "PING; PING a; PING a b; ECHO ''; ECHO; SELECT 0; SELECT x; SELECT -1; SELECT 99",
        "NOSUCH a b; CLIENT; CLIENT NOSUCH; CLIENT ID x; CONFIG NOSUCH; OBJECT HELP; 'client|id'",
        "HELLO 1; HELLO x; HELLO 3 NOSUCH; HELLO 3 AUTH a; HELLO 3 AUTH a b; AUTH a b; AUTH a b c; GET a",
        "CLIENT GETNAME; CLIENT SETNAME 'a b'; CLIENT SETNAME a; CLIENT GETNAME; CLIENT SETNAME ''",
        "CLIENT SETNAME a; MULTI; RESET; EXEC; CLIENT GETNAME; GET a",
        "CLIENT KILL 127.0.0.1:1; CLIENT KILL ID 0; CLIENT KILL ID 999999999; CLIENT KILL TYPE x",
        "CLIENT LIST TYPE x; CLIENT LIST TYPE master; CLIENT LIST ID x; CLIENT LIST x",
        "CLIENT UNBLOCK 999999999; CLIENT UNBLOCK x; CLIENT UNBLOCK 1 x; CLIENT REPLY x; CLIENT NO-EVICT on",
        "CLUSTER SLOTS; CLUSTER INFO; CLUSTER KEYSLOT a; ASKING",
        "COMMAND COUNT; COMMAND INFO get; COMMAND GETKEYS MSET a 1 b 2; COMMAND DOCS get",
    ],
)
def test_it_answers_as_one_server(alike, conversation):
    alike(conversation)


def test_hello_switches_the_protocol_and_names_the_client(server):
    client = server.client()
    hello = client("HELLO", 3, "AUTH", "default", "any", "SETNAME", "app")
    assert (hello[b"proto"], hello[b"mode"], hello[b"role"]) == (3, b"standalone", b"master")
    assert (hello[b"id"], b"app") == (client("CLIENT", "ID"), client("CLIENT", "GETNAME"))
    assert client("GET", "a") == ("_", b"")
    assert client("HELLO", 2)[4:6] == [b"proto", 2]
    assert client("GET", "a") is None


def test_replies_can_be_turned_off_and_skipped(server):
    client = server.client()
    commands = "CLIENT REPLY OFF,INCR a,NOSUCH,CLIENT REPLY ON,CLIENT REPLY SKIP,INCR a,INCR a"
    client.write(b"".join(encode(command.split()) for command in commands.split(",")))
    assert [client.read(), client.read()] == ["OK", 3]


def test_quit_answers_what_came_before_and_runs_nothing_after(server):
    client = server.client()
    client.write(encode(["INCR", "a"]) + encode(["QUIT"]) + encode(["INCR", "a"]))
    assert [client.read(), client.read(), client.is_closed()] == [1, "OK", True]
    assert server.client()("GET", "a") == b"1"


def test_client_info_describes_the_proxys_client(client):
    client.ok("CLIENT", "SETINFO", "LIB-NAME", "lib")
    client.ok("CLIENT", "SETINFO", "LIB-VER", "1.2")
    info = fields_of(client("CLIENT", "INFO"))
    assert info["addr"] == "%s:%d" % client.socket.getsockname()
    assert (info["lib-name"], info["lib-ver"], info["cmd"]) == ("lib", "1.2", "client|info")


def test_info_presents_one_primary_with_everything_added_up(cluster, proxy, client):
    cluster.load(numbered(300))
    info, nodes = client.info(), [node.admin.info() for node in cluster.primaries]
    assert info["redis_mode"] == info.get("server_mode", "standalone") == "standalone"
    assert (info["role"], info["cluster_enabled"], info["tcp_port"]) == ("master", "0", str(proxy.port))
    assert info["db0"].startswith("keys=300,")
    assert int(info["used_memory"]) > 2 * min(int(node["used_memory"]) for node in nodes)
    assert info["proxy_primaries"] == "3"
    assert list(client.info("keyspace")) == ["db0"]


def test_info_gives_the_lowest_version(lab):
    cluster = lab.cluster()
    fake = lab.fake_node(cluster)
    text = b"# Server\r\nredis_version:7.0.9\r\n"
    fake.on("INFO", b"$%d\r\n%s\r\n" % (len(text), text))
    assert lab.proxy(cluster).client().info("server")["redis_version"] == "7.0.9"


def test_role_and_time_are_a_primarys(client, standalone):
    assert client("ROLE") == [b"master", 0, []]
    before, ours, after = (int(each("TIME")[0]) for each in (standalone.admin, client, standalone.admin))
    assert before <= ours <= after


def test_proxy_nodes_shows_the_real_topology(cluster, client):
    rows = {row[1].decode(): row for row in map(bytes.split, client("PROXY", "NODES").splitlines())}
    for node in cluster.primaries:
        slots = cluster.slots(node)
        assert rows[node.address][2:] == [b"primary", b"-", b"ok", b"%d-%d" % (slots[0], slots[-1])]


@pytest.mark.threads
def test_clients_of_every_worker_are_listed_unblocked_and_killed(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 4}})
    admin = proxy.client()
    others = {client("CLIENT", "ID"): client for client in [proxy.client() for _ in range(8)]}
    for number, client in others.items():
        client.send("BLPOP", *["a", "b"][: 1 + number % 2], 0)
    wait_for(lambda: [row["flags"] for row in listed(admin, "ID", *others).values()] == ["b"] * 8)
    for turn, (number, client) in enumerate(others.items()):
        assert admin("CLIENT", "UNBLOCK", number, "ERROR" if turn < 4 else "TIMEOUT") == 1
        assert client.read() == ("UNBLOCKED client unblocked via CLIENT UNBLOCK" if turn < 4 else NIL_ARRAY)
        assert admin("CLIENT", "UNBLOCK", number) == 0
    assert admin("CLIENT", "KILL", "ID", min(others)) == 1
    assert admin("CLIENT", "KILL", "TYPE", "normal") == 7
    assert all(client.is_closed() for client in others.values())
    assert list(listed(admin)) == [admin("CLIENT", "ID")]
