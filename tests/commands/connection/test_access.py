"""Clients have the rights of their own user, and the proxy needs few."""

import re

import pytest

from harness import NIL_ARRAY, ROOT, Iteration, Lab, numbered, slot_of, wait_for

# A command that the proxy answers or takes apart, and the right that it needs.
GUARDED = [
    ("PING", "ping"),
    ("ECHO x", "echo"),
    ("TIME", "time"),
    ("SELECT 0", "select"),
    ("ROLE", "role"),
    ("UNWATCH", "unwatch"),
    ("WAIT 0 0", "wait"),
    ("INFO", "info"),
    ("DBSIZE", "dbsize"),
    ("RANDOMKEY", "randomkey"),
    ("CLIENT ID", "client|id"),
    ("CLIENT GETNAME", "client|getname"),
    ("CLIENT SETNAME x", "client|setname"),
    ("CLIENT INFO", "client|info"),
    ("CLIENT LIST", "client|list"),
    ("CLIENT KILL ID 999999", "client|kill"),
    ("CLIENT UNBLOCK 999999", "client|unblock"),
    ("CLIENT NO-EVICT ON", "client|no-evict"),
    ("MGET a b", "mget"),
    ("MSET a 1 b 2", "mset"),
    ("DEL a b", "del"),
    ("SUNION x y", "sunion"),
    ("SCAN 0", "scan"),
    ("SCAN 0 MATCH {a}*", "scan"),
    ("SSCAN x 0", "sscan"),
    ("KEYS *", "keys"),
    ("KEYS {a}*", "keys"),
    ("PROXY SCAN SPLIT 2", "scan"),
    ("PROXY NODES", "cluster|nodes"),
    ("PROXY STATS", "info"),
    ("PROXY CONFIG", "config|get"),
    ("PROXY RELOAD", "config|set"),
    ("MULTI", "multi"),
]
LIBRARY = "#!lua name=one\nredis.register_function('one', function() return 1 end)"
AS_PROXY = {"user": "respan", "password": "own-secret"}


def least_rights():
    """The rules of the proxy's own user, as the manual gives them."""
    manual = (ROOT / "docs/security.md").read_text()
    return re.search(r"ACL SETUSER respan on >PASSWORD (.*?)\n\n", manual, re.S)[1].split()


def lock(cluster):
    cluster.everywhere("ACL", "SETUSER", "respan", "on", ">own-secret", *least_rights())
    return cluster


@pytest.fixture(scope="module")
def locked_cluster():
    with Lab() as lab:
        yield lock(lab.cluster(password="admin-secret", options={"cluster-node-timeout": 60_000}))


@pytest.fixture
def cluster(locked_cluster):
    locked_cluster.flush()
    return locked_cluster


@pytest.fixture
def proxy(lab, cluster):
    return lab.proxy(cluster, {"cluster": AS_PROXY, "log": {"level": "debug"}})


def sign_in(proxy, cluster, *rules, name="app"):
    cluster.everywhere("ACL", "SETUSER", name, "reset", "on", ">app-secret", *rules)
    client = proxy.client()
    client.ok("AUTH", name, "app-secret")
    return client


def test_nothing_is_served_before_signing_in(proxy):
    client = proxy.client()
    others = ["GET a", "HELLO 3", "PROXY HELP", "COMMAND", "SUBSCRIBE x", "BLPOP a 0", "CLUSTER NODES"]
    for command in [command for command, _ in GUARDED] + others:
        assert client.error(*command.split()).startswith("NOAUTH"), command


@pytest.mark.threads
def test_signing_in_and_out_changes_the_user_in_mid_pipeline(proxy, cluster):
    client, whoami = sign_in(proxy, cluster, "+@all"), ("ACL", "WHOAMI")
    steps = [("AUTH", "app", "wrong"), ("AUTH", "admin-secret"), ("HELLO", 3, "AUTH", "app", "wrong")]
    steps += [("HELLO", 3, "AUTH", "app", "app-secret"), ("RESET",)]
    replies = client.pipeline([command for step in steps for command in (step, whoami)])
    assert replies[1::2] == [b"app", b"default", b"default", b"app", "NOAUTH Authentication required."]
    assert replies[0].startswith("WRONGPASS") and replies[4].startswith("WRONGPASS")


def test_what_the_proxy_answers_itself_needs_the_right_and_no_other(proxy, cluster):
    for n, (command, right) in enumerate(GUARDED):
        denied = sign_in(proxy, cluster, "~*", "+@all", f"-{right}", name=f"denied{n}")
        assert denied.error(*command.split()).startswith("NOPERM"), command
        sign_in(proxy, cluster, "~*", f"+{right}", name=f"allowed{n}").ok(*command.split())


def test_one_forbidden_key_refuses_all_of_a_split_command(proxy, cluster):
    cluster.load([b"app:1", b"app:2", b"secret"])
    client = sign_in(proxy, cluster, "~app:*", "+@all")
    for command in ["MSET app:1 x secret x", "DEL app:1 secret", "UNLINK app:2 secret", "MGET app:1 secret"]:
        assert client.error(*command.split()).startswith("NOPERM"), command
    assert client("MGET", "app:1", "app:2") == [b"v", b"v"]
    assert client("DEL", "app:1", "app:2") == 2


@pytest.mark.parametrize("options", [("COUNT", 5), ("MATCH", "key:1?"), ("MATCH", "{a}*")])
def test_a_cursor_gives_no_keys_to_a_user_who_may_not_scan(proxy, cluster, options):
    cluster.load(numbered(3000))
    allowed = sign_in(proxy, cluster, "~*", "+scan", name="allowed")
    denied = sign_in(proxy, cluster, "~*", "+@all", "-scan", name="denied")
    cursors = [Iteration(allowed, *options).step().step().cursor, allowed("PROXY", "SCAN", "SPLIT", 2)[1]]
    for cursor in cursors:
        assert denied.error("SCAN", cursor, *options).startswith("NOPERM")


def test_a_right_that_is_taken_away_or_given_holds_for_open_connections(proxy, cluster):
    client = sign_in(proxy, cluster, "~*", "+ping", "+get")
    assert client.pipeline([("PING",), ("GET", "a")]) == ["PONG", None]
    cluster.everywhere("ACL", "SETUSER", "app", "-ping", "-get")
    assert client.error("GET", "a").startswith("NOPERM")
    wait_for(lambda: client("PING").startswith("NOPERM"), "the right to lapse")
    cluster.everywhere("ACL", "SETUSER", "app", "+ping")
    assert client("PING") == "PONG"


@pytest.mark.threads
@pytest.mark.parametrize("change", ["SETUSER app off", "DELUSER app", "SETUSER app resetpass >new"])
def test_a_user_who_can_no_longer_sign_in_loses_every_connection(proxy, cluster, change):
    idle, blocked, subscriber = (sign_in(proxy, cluster, "~*", "&*", "+@all") for _ in range(3))
    other = sign_in(proxy, cluster, "+ping", name="other")
    idle.ok("GET", "a")
    subscriber.ok("SUBSCRIBE", "news")
    blocked.send("BLPOP", "a", 0)
    cluster.everywhere("ACL", *change.split())
    assert proxy.client().error("AUTH", "app", "app-secret").startswith("WRONGPASS")
    assert idle.is_closed() and subscriber.is_closed()
    assert blocked.is_closed() or (blocked.read().startswith(("ERR", "WRONGPASS")) and blocked.is_closed())
    assert other("PING") == "PONG"


@pytest.mark.parametrize("settings", [{}, AS_PROXY], ids=["as default", "as its own user"])
def test_a_password_that_is_set_or_removed_while_running_takes_effect(lab, settings):
    cluster = lock(lab.cluster(1))
    proxy = lab.proxy(cluster, {"cluster": {**settings, "refresh_interval": "100ms"}})
    client = proxy.client()
    assert client("INCR", "a") == 1
    cluster.everywhere("CONFIG", "SET", "requirepass", "new")
    wait_for(lambda: str(client("GET", "a")).startswith("NOAUTH"), "a password to be asked for")
    assert proxy.client().error("PING").startswith("NOAUTH")
    assert proxy.client().pipeline([("AUTH", "new"), ("INCR", "a")]) == ["OK", 2]
    cluster.everywhere("CONFIG", "SET", "requirepass", "")
    wait_for(lambda: client("GET", "a") == b"2", "no password to be asked for")


def test_clients_without_a_password_get_the_default_user_and_not_the_proxy_s(lab):
    cluster = lab.cluster(1)
    cluster.everywhere("ACL", "SETUSER", "respan", "on", ">own-secret", "~*", "+@all")
    cluster.everywhere("ACL", "SETUSER", "default", "-get")
    client = lab.proxy(cluster, {"cluster": AS_PROXY}).client()
    assert client("ACL", "WHOAMI") == b"default"
    assert client.error("GET", "a").startswith("NOPERM")


def test_clients_sign_in_and_are_put_out_while_the_proxy_s_own_password_is_stale(lab):
    cluster = lock(lab.cluster(1, password="admin-secret"))
    proxy = lab.proxy(cluster, {"cluster": AS_PROXY})
    cluster.everywhere("ACL", "SETUSER", "respan", "resetpass", ">rotated")
    client = sign_in(proxy, cluster, "~*", "+@all")
    assert client("INCR", "a") == 1
    cluster.everywhere("ACL", "SETUSER", "app", "off")
    assert client.is_closed()


def test_the_documented_rights_serve_every_feature(lab):
    cluster = lock(lab.cluster(2, replicas=True, password="admin-secret"))
    keys = cluster.load(numbered(200) + [b"{a}1", b"{a}2"])
    proxy = lab.proxy(cluster, {"cluster": {**AS_PROXY, "replica_reads": True}})
    client, blocked = (sign_in(proxy, cluster, "~*", "&*", "+@all") for _ in range(2))
    target = cluster.other_than(cluster.node_of("a"))
    client.ok("EVAL", "for _ = 1, 2e7 do end", 1, "a")  # The proxy asks whether the node is busy.
    target.admin.ok("FUNCTION", "LOAD", LIBRARY)
    assert client("FCALL", "one", 1, "a") == 1
    cluster.open_move(slot_of("a"), target)
    cluster.move_keys(slot_of("a"), target, 1)
    Iteration(client, "MATCH", "{a}*", "TYPE", "string").finish().verify([b"{a}1", b"{a}2"])
    cluster.close_move(slot_of("a"), target)
    Iteration(client).finish().verify(keys)
    assert set(client("KEYS", "*")) == keys and len(client("KEYS", "{a}*")) == 2
    assert client("SSCAN", "set", 0) == [b"0", []]
    assert client("GET", "key:1") == b"v" and sum(node.calls("get") for node in cluster.replica.values()) == 1
    assert client.pipeline([("SET", "b", 1), ("WAIT", 1, 0), ("DBSIZE",)]) == ["OK", 1, len(keys) + 1]
    assert client.pipeline([("WATCH", "b"), ("MULTI",), ("INCR", "b"), ("EXEC",)])[-1] == [2]
    blocked_id = blocked("CLIENT", "ID")
    blocked.send("BLPOP", "queue", 0)
    wait_for(lambda: cluster.node_of("queue").admin.info("clients")["blocked_clients"] == "1", "the pop")
    assert (client("CLIENT", "UNBLOCK", blocked_id), blocked.read()) == (1, NIL_ARRAY)
    blocked.ok("SUBSCRIBE", "news")
    client.ok("PUBLISH", "news", 1)
    assert blocked.read() == [b"message", b"news", b"1"]
    assert not any(cluster.everywhere("ACL", "LOG")), "a node refused the proxy something"


@pytest.mark.parametrize("source", ["file", "environment"])
def test_the_password_may_come_from_outside_the_file_and_is_never_shown(lab, cluster, source):
    file = lab.folder() / "password"
    file.write_text("own-secret\n")
    own = {"user": "respan", "password": None, "password_file": file if source == "file" else None}
    environment = {"RESPAN_CLUSTER_PASSWORD": "own-secret"} if source == "environment" else {}
    proxy = lab.proxy(cluster, {"cluster": own, "log": {"level": "debug"}}, environment=environment)
    client = sign_in(proxy, cluster, "~*", "+@all")
    shown = [client.error("AUTH", "app", "bad-secret"), client.error("HELLO", 3, "AUTH", "x", "bad-secret")]
    shown += [client.ok(*command.split()) for command in ("PROXY CONFIG", "PROXY STATS", "CLIENT LIST")]
    cluster.everywhere("ACL", "SETUSER", "app", "off")
    assert client.is_closed()
    assert "-secret" not in repr(shown) + proxy.log()


def test_a_wrong_password_for_the_proxy_is_explained_and_not_logged(lab, cluster):
    proxy = lab.proxy(cluster, {"cluster": {**AS_PROXY, "password": "wrong-secret"}}, wait=False)
    assert "check user and password in [cluster]" in proxy.client().error("GET", "a")
    assert "-secret" not in proxy.log()


def test_client_text_forges_no_reply_and_no_line(proxy, cluster):
    client, forged = sign_in(proxy, cluster, "~*", "+@all"), "x\r\n+FORGED\r\nid=1"
    templates = ["?", "nothing ?", "CLIENT ?", "PROXY ?", "PROXY SCAN ? 1", "HELLO 2 ?", "HELLO 2 SETNAME ?"]
    templates += ["CLIENT SETNAME ?", "CLIENT SETINFO lib-name ?", "CLIENT SETINFO ? x", "CLIENT KILL TYPE ?"]
    templates += ["CLIENT LIST TYPE ?", "AUTH ? ?", "SCAN ?", "CONFIG SET ? x"]
    for template in templates:
        client.error(*(forged if word == "?" else word for word in template.split()))
        assert client("ECHO", "next") == b"next", template
    assert "FORGED" not in client("CLIENT", "LIST").decode()
    client.write(b"*1\r\n\n")
    assert client.read_raw().count(b"\n") == 1 and client.is_closed()
    assert not re.search("^[+]FORGED", proxy.log(), re.M)


def test_a_request_from_a_browser_runs_nothing(lab, shared_cluster):
    proxy = lab.proxy(shared_cluster)
    client = proxy.client()
    client.write(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET forged 1\r\n")
    assert client.is_closed()
    assert proxy.client()("EXISTS", "forged") == 0
