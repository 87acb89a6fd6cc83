"""Commands that concern every node."""

import pytest

from harness import numbered, wait_for


@pytest.mark.parametrize(
    "conversation",
    [
        "MSET a 1 b 2 c 3; DBSIZE; FLUSHDB x; FLUSHALL ASYNC; DBSIZE; RANDOMKEY; SET b 1; RANDOMKEY; FLUSHDB",
        "CONFIG GET maxmemory-policy; CONFIG GET nosuch; CONFIG GET cluster-enabled; CONFIG SET nosuch 1",
        "CONFIG SET maxmemory x; CONFIG RESETSTAT; MODULE LIST; MEMORY PURGE; MEMORY USAGE a; LATENCY LATEST",
        "SLOWLOG RESET; SLOWLOG GET 0; SLOWLOG GET x; WAIT 0 0; WAIT 1 10; WAIT x 0; WAIT 0 -1; WAIT 0 x",
        "COMMANDLOG GET 0 slow; COMMANDLOG GET -2 slow; COMMANDLOG GET 1 x; COMMANDLOG LEN x; COMMANDLOG",
    ],
)
def test_it_answers_as_one_server(alike, conversation):
    alike(conversation)


def test_randomkey_draws_from_every_primary(cluster, client):
    keys = cluster.load(map(cluster.key_on, cluster.primaries))
    assert set(client.pipeline([["RANDOMKEY"]] * 100)) == keys


def test_memory_stats_are_added_up(cluster, client):
    cluster.load(numbered(100))
    client.ok("HELLO", 3)
    assert client("MEMORY", "STATS")[b"keys.count"] == 100


def test_a_pipelined_flush_keeps_its_place_among_writes(client):
    writes = [("SET", key, 1) for key in numbered(50)]
    assert client.pipeline([*writes, ["FLUSHALL"], *writes[:7], ["DBSIZE"]])[-1] == 7


@pytest.mark.parametrize(
    "command",
    ["SHUTDOWN", "REPLICAOF NO ONE", "SYNC", "SWAPDB 0 1", "CLIENT PAUSE 1", "CONFIG SET port 1"],
)
def test_what_would_break_the_cluster_is_refused_and_the_connection_kept(client, command):
    assert "respan" in client.error(*command.split())
    assert client("INCR", "a") == 1


def test_settings_reach_every_node_and_failures_are_reported(lab):
    cluster = lab.cluster(replicas=True, options={"cluster-node-timeout": 60_000})
    client = lab.proxy(cluster, {"cluster": {"timeout": "2s"}}).client()
    client.ok("CONFIG", "SET", "slowlog-log-slower-than", 0, "slowlog-max-len", 1000)
    assert {value for _, value in cluster.everywhere("CONFIG", "GET", "slowlog-max-len")} == {b"1000"}

    keys = [cluster.key_on(node) for node in cluster.primaries]
    client.ok("MGET", *keys)
    entries = client("SLOWLOG", "GET", -1)
    assert {entry[3][1] for entry in entries if entry[3][0] == b"MGET"} == set(keys)
    assert client("SLOWLOG", "LEN") >= len(entries) and len(client("SLOWLOG", "GET", 2)) == 2

    lost = cluster.primaries[1]
    lost.kill()
    for command in ("FLUSHALL", "CONFIG SET maxmemory 0"):
        assert lost.address in client.error(*command.split())
    assert client.info()["proxy_missing0"] == lost.address


def test_wait_counts_the_replicas_of_the_shards_written_to(lab):
    cluster = lab.cluster(replicas=True, options={"cluster-node-timeout": 60_000})
    proxy = lab.proxy(cluster)
    client, (sound, lagging, _) = proxy.client(), cluster.primaries
    assert client.pipeline([("SET", key, 1) for key in numbered(20)] + [("WAIT", 1, 0)])[-1] == 1
    assert sum(replica.admin("DBSIZE") for replica in cluster.replica.values()) == 20

    cluster.replica[lagging].freeze()
    assert client.pipeline([("SET", cluster.key_on(sound), 1), ("WAIT", 1, 0)]) == ["OK", 1]
    assert client.pipeline([("SET", cluster.key_on(lagging), 1), ("WAIT", 1, 50)]) == ["OK", 0]
    client.send("WAIT", 1, 0)
    other = proxy.client()
    wait_for(lambda: b"flags=b" in other("CLIENT", "LIST"))
    assert other("INCR", cluster.key_on(lagging)) == 2
    cluster.replica[lagging].thaw()
    assert client.read() == 1


@pytest.mark.parametrize(
    "before, refused",
    [
        ("SELECT 1", True),
        ("SELECT x; GET a; HELLO 2", True),
        ("SELECT", True),
        ("MULTI; SELECT 1; EXEC", True),
        ("SELECT 1; SELECT 0", False),
        ("SELECT 1; RESET", False),
        ("MULTI; SELECT 1; DISCARD", False),
    ],
)
@pytest.mark.parametrize("flush", ["FLUSHDB", "FLUSHDB ASYNC", "MULTI; FLUSHDB; EXEC"])
def test_flushdb_is_refused_after_a_refused_select(proxy, before, refused, flush):
    client, warnings = proxy.client(), proxy.log().count("its SELECT had failed")
    client.ok("SET", "a", 1)
    reply = client.pipeline(command.split() for command in f"{before}; {flush}".split(";"))[-1]
    assert ("SELECT failed" in str(reply), client("EXISTS", "a")) == (refused, refused)
    assert proxy.log().count("its SELECT had failed") - warnings == refused


def test_a_select_before_the_cluster_is_found_ends_the_connection(lab):
    cluster = lab.cluster(1)
    cluster.primaries[0].kill()
    client = lab.proxy(cluster, wait=False).client()
    assert client.error("SELECT", 0).startswith("CLUSTERDOWN")
    assert client.error("SELECT", 1).startswith("CLUSTERDOWN")
    assert client.is_closed()


def test_commandlog_has_the_entries_of_every_node(lab, standalone):
    if standalone.admin("COMMAND", "INFO", "commandlog") == [None]:
        pytest.skip("the server has no COMMANDLOG")
    cluster = lab.cluster(2, options={"commandlog-request-larger-than": 1000})
    client, keys = lab.proxy(cluster).client(), list(map(cluster.key_on, cluster.primaries))
    for key in keys * 2:
        client.ok("SET", key, "x" * 2000)
    entries = client("COMMANDLOG", "GET", -1, "large-request")
    assert sorted(entry[3][1] for entry in entries) == sorted(keys * 2)
    assert len(client("COMMANDLOG", "GET", 3, "large-request")) == 3
    assert client("COMMANDLOG", "LEN", "large-request") == 4
    assert client("COMMANDLOG", "RESET", "large-request") == "OK"
    assert cluster.everywhere("COMMANDLOG", "LEN", "large-request") == [0, 0]
