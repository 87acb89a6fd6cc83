"""Scripts and functions. The keys a, b and c have a primary each."""

import hashlib

import pytest

from harness import encode, slot_of, wait_for

ONE = hashlib.sha1(b"return 1").hexdigest()
INCREMENT = "return redis.call('incr', KEYS[1])"


def library(name, body):
    return f"#!lua name={name}\nredis.register_function('{name}', function(KEYS) {body} end)"


def restart_empty(cluster, node):
    node.kill()
    node.start()
    cluster.settle()


@pytest.mark.parametrize(
    "conversation",
    [
        "EVAL 'return {1,{2},false}' 0; EVAL 'return KEYS' 2 a {a}b; EVAL x 0; EVAL x -1; EVAL x 2 a",
        f"EVALSHA {ONE} 0; EVAL 'return 1' 1 a; EVALSHA {ONE} 1 b; EVALSHA_RO {ONE.upper()} 1 c",
        f"SCRIPT LOAD 'return 1'; SCRIPT EXISTS x {ONE}; SCRIPT FLUSH; SCRIPT EXISTS {ONE}; EVALSHA {ONE} 0",
        f"EVAL 'return 1' 1 a; MULTI; EVALSHA {ONE} 1 b; EXEC; SCRIPT LOAD x; SCRIPT KILL; FUNCTION KILL",
        f"EVAL 'return 1' 1 a; MULTI; EVALSHA {ONE} 2 b; EVALSHA {ONE} 1 b; EXEC",
        f'FUNCTION LOAD "{library("f", "return 1")}"; FCALL f 0; FCALL F 1 a; FCALL g 1 b; FUNCTION LIST',
        f'FUNCTION LOAD "{library("f", "return 1")}"; FUNCTION DELETE f; FUNCTION DELETE f; FCALL f 1 a',
    ],
)
def test_it_answers_as_one_server(alike, client, conversation):
    client.ok("SCRIPT", "FLUSH")
    alike(conversation)


def test_script_show_finds_a_script_that_one_node_has(alike, standalone):
    if standalone.admin("COMMAND", "INFO", "script|show") == [None]:
        pytest.skip("the server has no SCRIPT SHOW")
    alike(f"SCRIPT FLUSH; SCRIPT SHOW {ONE}; EVAL 'return 1' 1 a; SCRIPT SHOW {ONE}")


def test_a_table_that_holds_itself_comes_back_whole(proxy, standalone):
    script = "local t = {} t[1] = t t[2] = 'x' return t"
    replies = []
    for client in (proxy.client(), standalone.client()):
        client.send("EVAL", script, 0)
        client.send("ECHO", "end")
        replies.append(list(iter(client.stream.readline, b"end\r\n")))
        assert len(replies[-1]) > 7000
    assert replies[0] == replies[1]


def test_a_missing_script_keeps_its_place_in_a_pipeline(cluster, client):
    sha = client("SCRIPT", "LOAD", INCREMENT)
    cluster.everywhere("SCRIPT", "FLUSH")
    commands = [("EVALSHA", sha, 1, "a"), ("EVALSHA", sha, 1, "a"), ("INCR", "a")] * 10
    assert client.pipeline(commands) == list(range(1, 31))


def test_the_script_cache_is_bounded(lab, cluster):
    client = lab.proxy(cluster, {"limits": {"script_cache": "64kb"}}).client()
    hashes = [client("SCRIPT", "LOAD", f"return {n} --{'x' * 10_000}") for n in range(20)]
    cluster.everywhere("SCRIPT", "FLUSH")
    assert client("EVALSHA", hashes[-1], 0) == 19
    assert client.error("EVALSHA", hashes[0], 0).startswith("NOSCRIPT")


def test_a_function_that_says_it_was_not_found_runs_once(client):
    body = "redis.call('incr', KEYS[1]) return redis.error_reply('ERR Function not found')"
    client.ok("FUNCTION", "LOAD", library("f", body))
    assert client("FCALL", "f", 1, "a") == "ERR Function not found"
    assert client("GET", "a") == b"1"


@pytest.mark.threads
def test_scripts_and_functions_run_on_a_primary_that_joined(lab):
    cluster = lab.cluster()
    proxy = lab.proxy(cluster)
    client = proxy.client()
    sha = client("SCRIPT", "LOAD", INCREMENT)
    for name in "fg":
        client.ok("FUNCTION", "LOAD", library(name, INCREMENT))
    cluster.move(slot_of("a"), cluster.grow())
    assert client("EVALSHA", sha, 1, "a") == 1

    clients = [proxy.client() for _ in range(6)]
    for number, each in enumerate(clients):
        for command in [("FCALL", "fg"[number % 2], 1)] * 3 + [("INCR",)]:
            each.send(*command, f"{{a}}{number}")
    assert [[each.read() for _ in range(4)] for each in clients] == [[1, 2, 3, 4]] * 6


def test_a_restarted_primary_gets_current_libraries_and_no_others(lab):
    cluster = lab.cluster()
    client, other_proxy = lab.proxy(cluster).client(), lab.proxy(cluster).client()
    for name in ("replaced", "deleted", "deleted_later", "kept"):
        client.ok("FUNCTION", "LOAD", library(name, "return 1"))
    other_proxy.ok("FUNCTION", "LOAD", "REPLACE", library("replaced", "return 2"))
    other_proxy.ok("FUNCTION", "DELETE", "deleted")
    restart_empty(cluster, node := cluster.node_of("a"))
    assert client("FUNCTION", "DELETE", "deleted_later") == "OK"
    assert [client("FCALL", name, 1, "a") for name in ("replaced", "kept")] == [2, 1]
    for name in ("deleted", "deleted_later"):
        assert client("FCALL", name, 1, "a") == "ERR Function not found"

    node.admin.ok("FUNCTION", "DELETE", "kept")
    assert client("FCALL", "kept", 1, "a") == "ERR Function not found"


def test_a_runaway_script_makes_its_node_busy_until_it_is_killed(lab):
    cluster = lab.cluster(options={"busy-reply-threshold": 10, "cluster-node-timeout": 60_000})
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"timeout": "60s"}})
    runner, client = proxy.client(), proxy.client()
    client.ok("FUNCTION", "LOAD", library("spin", "while true do end"))
    for command, kind in [(("EVAL", "while true do end"), "SCRIPT"), (("FCALL", "spin"), "FUNCTION")]:
        runner.write(encode(["GET", "a"]) + encode([*command, 1, "a"]))
        wait_for(lambda: client("PING").startswith("BUSY"))
        assert client.error("INCR", "a").startswith("BUSY")
        aborted = client.pipeline([["MULTI"], ("INCR", "a"), ["EXEC"]])[-1]
        assert aborted.startswith("EXECABORT") and "BUSY" in aborted
        assert client("SET", "b", 1) == "OK"
        assert client(kind, "KILL") == "OK"
        assert runner.read() is None and "killed" in runner.read()
        assert client.pipeline([["PING"], ("GET", "a")]) == ["PONG", None]


@pytest.mark.parametrize("bringer", ["the same client", "another client"])
def test_a_script_that_reaches_its_node_in_mid_pipeline_reorders_nothing(lab, cluster, bringer):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}})
    client, other = proxy.client(), proxy.client()
    by_hash = ("EVALSHA", client("SCRIPT", "LOAD", INCREMENT), 1, "a")
    by_body = encode(("EVAL", INCREMENT, 1, "{a}other"))
    for done in range(0, 10, 2):
        cluster.everywhere("SCRIPT", "FLUSH")
        proxy.freeze()
        client.send(*by_hash)
        (other if bringer == "another client" else client).write(by_body)
        client.send(*by_hash)
        proxy.thaw()
        replies = [client.read(), (other if bringer == "another client" else client).read(), client.read()]
        assert replies == [done + 1, done // 2 + 1, done + 2]


def test_a_script_that_quotes_noscript_runs_once(client):
    script = "redis.call('incr', KEYS[1]) return {err='NOSCRIPT No matching script. Ha'}"
    sha = client("SCRIPT", "LOAD", script)
    assert client.error("EVALSHA", sha, 1, "a").endswith("Ha") and client("GET", "a") == b"1"


@pytest.mark.parametrize("body", ["#!foo\nreturn 1", "#!lua flags=x\nreturn 1", "return (", "#!lua"])
def test_a_script_that_no_node_would_take_is_not_kept(client, body):
    client.error("EVAL", body, 1, "a")
    assert client("SCRIPT", "EXISTS", hashlib.sha1(body.encode()).hexdigest()) == [0]
