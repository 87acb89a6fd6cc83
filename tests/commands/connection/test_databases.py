"""Numbered databases, and CLIENT NO-TOUCH: what a node keeps for a connection."""

import re

import pytest

from harness import Error, Iteration, numbered, slot_of, wait_for
from harness.conversation import assert_alike, blocked_clients, speaking

DATABASES = 100
OPTIONS = {"cluster-databases": DATABASES, "cluster-node-timeout": 60_000, "notify-keyspace-events": "KEA"}
OUT_OF_RANGE = "ERR DB index is out of range"

pytestmark = pytest.mark.databases


@pytest.fixture(scope="module")
def running(shared_lab, shared_standalone):
    if not shared_standalone.is_valkey or shared_standalone.version < (9, 0):
        pytest.skip("this server's clusters have only database 0")
    cluster = shared_lab.cluster(options=OPTIONS)
    proxy = shared_lab.proxy(cluster, {"proxy": {"cross_slot_transactions": "split"}})
    return cluster, proxy, shared_lab.node({"databases": DATABASES})


@pytest.fixture
def nodes(running):
    running[0].flush()
    return running[0]


@pytest.fixture
def front(running, nodes):
    yield running[1]
    running[1].close_clients()
    running[1].check()


@pytest.fixture
def own_nodes(lab, running):
    return lambda *sizes, **more: lab.cluster(*sizes, options={**OPTIONS, **more})


def client_in(server, database, protocol=2):
    client = speaking(server, protocol)
    client.ok("SELECT", database)
    return client


def fill(client, keys):
    client.pipeline([("SET", key, "v") for key in keys])
    return set(keys)


@pytest.mark.parametrize(
    "conversation",
    [
        "MSET a 0 b 0 c 0; SELECT 1; MSET a 1 b 1; MGET a b c; DBSIZE; ~KEYS *; SELECT 0; MGET a b c",
        "SELECT 1; SET a 1; SELECT 100; SELECT -1; SELECT x; SELECT 01; SELECT 4294967297; SELECT; GET a",
        "SET a 0; MOVE a 2; MOVE a 2; MOVE a 0; MOVE a 100; SELECT 2; COPY a {a}b DB 3; SELECT 3; RANDOMKEY",
        "SET a 0; SELECT 1; MSET a 1 b 1; FLUSHDB; DBSIZE; SELECT 0; GET a; SELECT 1; FLUSHALL; RESET; GET a",
        "SELECT 1; SET a 1; HELLO 2 AUTH nobody x; GET a; RESET; GET a",
        "SELECT 1; RPUSH b 1 2 3; BLPOP b 1; BLPOP a b 1; SELECT 0; BLPOP a b 0.01; BLPOP b 0.01",
        "SELECT 1; SET a 1; EVAL \"redis.call('SELECT', 2) return redis.call('GET', 'a')\" 1 a; GET a",
        "SADD a 0; SELECT 1; SADD a 1; SADD b 1 2; SSCAN a 0; SINTER a b; SCAN 0 MATCH a COUNT 100",
        "SELECT 1; MULTI; SET a 1; SET b 1; DBSIZE; EXEC; SELECT 0; DBSIZE",
        "MULTI; SELECT 1; SET a 1; EXEC; GET a; SELECT 0; GET a",
        "MULTI; SET a 0; SELECT 1; SET a 1; SELECT 100; SELECT x; INCR a; SELECT 0; GET a; EXEC; GET a",
        "MULTI; SET a 0; SELECT 1; SET b 1; SET a 1; DBSIZE; SELECT 2; MSET a 2 b 2; GET a; EXEC; MGET a b",
        "MULTI; SELECT 1; SET a 1; DISCARD; SET a 0; MULTI; SELECT 1; NONSENSE; EXEC; GET a",
        "SET a 0; MULTI; SELECT 1; FLUSHDB; EXEC; SELECT 0; GET a",
        "WATCH a; SELECT 1; SET a 1; SELECT 0; MULTI; SET a 0; EXEC",
        "WATCH a; SELECT 1; MULTI; SET a 1; EXEC; GET a; SELECT 0; WATCH a; MULTI; GET a; EXEC",
        "WATCH a; SET a 0; SELECT 1; MULTI; SET a 1; SELECT 2; EXEC; SET b 1; SELECT 1; MGET a b",
        "SELECT 1; WATCH a b; MULTI; SET a 1; SELECT 2; SET b 2; EXEC; MGET a b",
    ],
)
def test_databases_answer_as_on_one_server(running, front, protocol, conversation):
    running[2].flush()
    assert_alike(front, running[2], protocol, conversation)


def test_a_pipeline_keeps_its_order_across_databases(front):
    commands = [("SET", "a", "x")]
    for step in range(1, 300):
        commands += [("MOVE", "a", step % 5), ("SELECT", step % 5)]
    assert front.client().pipeline(commands + [("GET", "a")]) == ["OK", *[1, "OK"] * 299, b"x"]


def test_a_transaction_that_changes_database_leaves_no_link_there(front):
    client = front.client()
    client.pipeline([("MULTI",), ("RPUSH", "a", 0, 0), ("SELECT", 1), ("RPUSH", "a", 1), ("EXEC",)])
    other = front.client()
    assert [other("BLPOP", "a", 1), other("LPOP", "a")] == [[b"a", b"0"], b"0"]


def test_one_slot_cannot_be_watched_in_two_databases(front):
    client = front.client()
    replies = client.pipeline([("WATCH", "a"), ("SELECT", 1), ("WATCH", "a"), ("MULTI",), ("SET", "a", 1)])
    assert "two databases" in replies[2]
    client("EXEC")
    assert client("EXISTS", "a") == 0


@pytest.mark.parametrize("keys", [["a"], ["a", "b"]])
def test_a_waiting_pop_hears_only_its_own_database(front, nodes, keys):
    waiting = {database: client_in(front, database) for database in (1, 2)}
    wait_for(lambda: blocked_clients(*nodes.primaries) == 0)
    for client in waiting.values():
        client.send("BLPOP", *keys, 0)
    wait_for(lambda: blocked_clients(*nodes.primaries) == 2 * len(keys), "the pops")
    for database in (0, 2, 1):
        client_in(front, database).ok("RPUSH", "a", database)
    assert [client.read() for client in waiting.values()] == [[b"a", b"1"], [b"a", b"2"]]


def test_an_element_goes_back_to_its_own_database(front, nodes):
    client, other = client_in(front, 3), client_in(front, 3)
    other.ok("RPUSH", "a", "x")
    front.freeze()
    client.send("BLPOP", "a", 0)
    client.close()
    front.thaw()
    wait_for(lambda: nodes.calls("lpush") == 1, "the put-back")
    assert (other("LRANGE", "a", 0, -1), front.client()("DBSIZE")) == ([b"x"], 0)


def test_keyspace_events_name_the_database(front):
    listener = client_in(front, 1)
    listener.ok("PSUBSCRIBE", "__keyspace@2__:*")
    for database in (1, 2):
        client_in(front, database).ok("MSET", "a", 1, "b", 1)
    assert sorted(listener.read()[2] for _ in "ab") == [b"__keyspace@2__:a", b"__keyspace@2__:b"]


def test_tracking_goes_on_in_the_new_database(front):
    client = client_in(front, 0, protocol=3)
    client.ok("CLIENT", "TRACKING", "ON")
    client_in(front, 1).ok("SET", "a", 1)
    assert client("SELECT", 1) == "OK" and client.read_raw() == b">2\r\n$10\r\ninvalidate\r\n_\r\n"
    assert client("GET", "a") == b"1"
    client_in(front, 1).ok("SET", "a", 2)
    assert client.read() == ("push", [b"invalidate", [b"a"]])


def test_info_adds_up_each_database_in_order(front, nodes):
    for node, databases in zip(nodes.primaries, [(11, 2), (1, 11), (0, 9)]):
        for database in databases:
            client_in(front, database).ok("SET", nodes.key_on(node), "v")
    client = client_in(front, 9)
    counts = [(name, line.split(",")[0]) for name, line in client.info("keyspace").items()]
    assert counts == [*((f"db{n}", "keys=1") for n in (0, 1, 2, 9)), ("db11", "keys=2")]
    assert b" db=9 " in client.ok("CLIENT", "INFO")


def test_select_on_every_connection_costs_the_nodes_little(front, nodes):
    for _ in range(300):
        with front.client() as client:
            assert client.pipeline([("SELECT", 7), ("GET", "a")]) == ["OK", None]
    assert nodes.calls("select") < 100


def test_going_through_the_databases_leaves_few_links(front, nodes):
    client, node = front.client(), nodes.node_of("a")
    for _ in range(2):
        for database in range(DATABASES):
            client.pipeline([("SELECT", database), ("INCR", "a")])
    wait_for(lambda: len(re.findall(rb" db=[1-9].* cmd=incr ", node.admin.ok("CLIENT", "LIST"))) <= 64)
    assert {client_in(front, database)("GET", "a") for database in range(DATABASES)} == {b"2"}


def test_a_script_can_be_killed_from_any_database(lab, own_nodes):
    proxy = lab.proxy(own_nodes(1, **{"busy-reply-threshold": 10}))
    runner, killer = proxy.client(), client_in(proxy, 1)
    runner.send("EVAL", "while true do end", 1, "a")
    wait_for(lambda: str(killer("GET", "a")).startswith("BUSY"))
    killer.ok("SCRIPT", "KILL")
    assert isinstance(runner.read(), Error)
    wait_for(lambda: killer("SET", "a", 1) == "OK")


def test_a_user_has_only_the_databases_that_the_nodes_allow(lab, own_nodes):
    cluster = own_nodes(2)
    if cluster.primaries[0].version < (9, 1):
        pytest.skip("this server has no rights to databases")
    cluster.everywhere("ACL", "SETUSER", "one", "on", ">p", "~*", "+@all", "db=1")
    proxy = lab.proxy(cluster, {"proxy": {"cross_slot_transactions": "split"}})
    client, moved_in = proxy.client(), client_in(proxy, 2)
    moved_in.ok("SET", "a", 2)
    for each in (client, moved_in):
        each.ok("AUTH", "one", "p")
        for command in ("GET a", "KEYS *", "SCAN 0", "SELECT 0", "SELECT 2"):
            assert each.error(*command.split()).startswith("NOPERM"), command
        each.ok("SELECT", 1)
        assert each.pipeline([("SET", "b", 1), ("KEYS", "*")]) == ["OK", [b"b"]]
    replies = client.pipeline([("MULTI",), ("SELECT", 2), ("SET", "a", 1), ("SET", "c", 1), ("EXEC",)])
    assert replies[1].startswith("NOPERM") and replies[4].startswith("EXECABORT")
    assert client("DBSIZE") == 1


def test_keys_says_when_the_proxy_s_own_user_may_not_select(lab, own_nodes):
    cluster = own_nodes(1)
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">p", "~*", "+@all", "-select")
    client = client_in(lab.proxy(cluster, {"cluster": {"user": "own", "password": "p"}}), 1)
    assert "+select" in client.error("KEYS", "*")
    assert client.pipeline([("SET", "a", 1), ("SCAN", 0)]) == ["OK", [b"0", [b"a"]]]


def test_a_node_that_lacks_the_database_gets_no_write(lab, own_nodes):
    cluster = own_nodes(2)
    lacking = cluster.primaries[1]
    lacking.configure({**OPTIONS, "cluster-databases": 1})
    cluster.restart(lacking)
    key = cluster.key_on(lacking)
    lacking.admin.ok("SET", key, 0)

    def proxy_that_asks_the_other_node():
        proxy = lab.proxy(cluster, {"proxy": {"workers": 1}})
        return proxy if proxy.client()("SELECT", 1) == "OK" else proxy.stop()

    proxy = wait_for(proxy_that_asks_the_other_node)
    assert client_in(proxy, 1).error("DEL", key) == OUT_OF_RANGE
    for before in ([("WATCH", key), ("SELECT", 1), ("MULTI",)], [("MULTI",), ("GET", key), ("SELECT", 1)]):
        assert OUT_OF_RANGE in proxy.client().pipeline([*before, ("DEL", key), ("EXEC",)])[-1]
    assert lacking.admin("GET", key) == b"0"


@pytest.mark.parametrize(
    "commands", ["SELECT 1", "MULTI; SELECT 1", "MULTI; SELECT 2; SET a 1; SET b 1; EXEC"]
)
def test_nothing_runs_behind_a_select_that_one_server_would_have_run(lab, own_nodes, commands):
    cluster = own_nodes(1)
    proxy, node = lab.proxy(cluster, {"cluster": {"timeout": "1s"}}), cluster.primaries[0]
    client = proxy.client()
    wait_for(lambda: client.pipeline([("MULTI",), ("SET", "a", 0), ("EXEC",)])[2] == ["OK"])
    if "SELECT 1" in commands:
        node.admin.ok("CONFIG", "SET", "maxclients", 1)
    lines = commands.split("; ")
    client.write("\r\n".join([*lines, "DISCARD", "SET a behind", ""]).encode())
    assert isinstance([client.read() for _ in lines][-1], Error) and client.is_closed()
    assert node.admin("GET", "a") == b"0"


def test_a_select_in_a_transaction_that_only_the_proxy_spoils_closes_the_client(lab, own_nodes):
    proxy = lab.proxy(own_nodes(2), {"limits": {"transaction_size": "4kb"}})
    search = ("EVAL", "return redis.call('DBSIZE')", 0)
    for spoiler in [search, ("SET", "a", "x" * 5000), ("SCRIPT", "DEBUG", "YES")]:
        for queued in ([("SELECT", 1), spoiler], [spoiler, ("SELECT", 1)]):
            client = proxy.client()
            assert client.pipeline([["MULTI"], *queued, ["EXEC"]])[-1].startswith("EXECABORT")
            assert client.is_closed()
    client = proxy.client()
    for queued in ([search], [("SELECT", 1), ["GET"]], [("SELECT", 1), ["GET"], search]):
        *_, aborted, pong = client.pipeline([["MULTI"], *queued, ["EXEC"], ["PING"]])
        assert aborted.startswith("EXECABORT") and pong == "PONG"


def test_scans_of_two_databases_take_turns_without_mixing(front):
    keys = {n: fill(client_in(front, n), numbered(6000, b"%d:" % n)) for n in (0, 1, 2)}
    scans = {n: Iteration(client_in(front, n), "COUNT", 500) for n in keys}
    progress = {n: [0.0] for n in keys}
    while unfinished := [n for n in keys if not scans[n].done]:
        for n in unfinished:
            if not scans[n].step().done:
                progress[n].append(float(scans[n].client.ok("PROXY", "SCAN", "PROGRESS", scans[n].cursor)))
                assert progress[n][-1] == pytest.approx(len(scans[n].seen) / 60, abs=5)
    for n in keys:
        scans[n].verify(keys[n])
        assert progress[n] == sorted(progress[n])


@pytest.mark.parametrize("atomically", [True, False])
def test_scan_of_a_database_misses_no_key_while_slots_move(lab, own_nodes, atomically):
    cluster = own_nodes(2)
    proxy = lab.proxy(cluster)
    cluster.load(numbered(1000, b"zero:"))
    client, tagged = client_in(proxy, 5), set(numbered(500, b"{b}"))
    keys = fill(client, numbered(5000)) | fill(client, tagged)
    scans = {"*": Iteration(client, "COUNT", 50), "{b}*": Iteration(client, "MATCH", "{b}*", "COUNT", 50)}
    for scan in scans.values():
        scan.until(100)
    slot, source = slot_of("b"), cluster.node_of("b")
    target = cluster.other_than(source)
    if atomically:
        cluster.move_atomically(slot - 500, slot + 500, target)
    else:
        cluster.open_move(slot, target)
        assert cluster.move_keys(slot, target, 250, database=5) == 250
    scans["*"].finish(patient=True).verify(keys, repeats=0.5)
    scans["{b}*"].finish(patient=True).verify(tagged, repeats=1)
    assert sorted(client.ok("KEYS", "*")) == sorted(keys)


def test_a_database_outlasts_a_failover(lab, own_nodes):
    cluster = own_nodes(3, True)
    client = client_in(lab.proxy(cluster, {"cluster": {"replica_reads": True}}), 4)
    client.ok("SET", "a", 4)
    cluster.await_replica(cluster.node_of("a"))
    assert client("GET", "a") == b"4"
    cluster.fail_over(cluster.node_of("a"))
    assert client.pipeline([("INCR", "a"), ("SELECT", 0), ("GET", "a")]) == [5, "OK", None]


def test_without_databases_select_fails_and_the_log_says_what_would_do(proxy, client):
    assert client.error("SELECT", 1) == OUT_OF_RANGE
    assert client.pipeline([("MULTI",), ("SELECT", 1), ("SET", "a", 1), ("EXEC",)])[3] == [OUT_OF_RANGE, "OK"]
    proxy.await_log("Valkey 9")


def test_no_touch_leaves_a_key_idle_for_its_client_alone(proxy, cluster, standalone, alike):
    alike("CLIENT NO-TOUCH ON; CLIENT NO-TOUCH x; CLIENT NO-TOUCH; SET a 1; CLIENT NO-TOUCH OFF; GET a")
    if standalone.version < (7, 2):
        return
    client, node = proxy.client(), cluster.node_of("a")
    node.admin.ok("RESTORE", "a", 0, node.admin.ok("DUMP", "a"), "REPLACE", "IDLETIME", 1000)
    client.ok("CLIENT", "NO-TOUCH", "ON")
    assert client("GET", "a") == b"1" and b" flags=T " in client("CLIENT", "INFO")
    assert node.admin("OBJECT", "IDLETIME", "a") >= 1000
    assert client.pipeline([("RESET",), ("GET", "a")]) == ["RESET", b"1"]
    assert node.admin("OBJECT", "IDLETIME", "a") < 1000
