"""Columns, formats, filters, pace and databases."""

import signal
import time

import pytest

from harness import HOST, numbered, slot_of
from scan_tool import ODD_KEYS, Run, failure, keys_of, keys_of_csv, listed, middleman, resume_flag, rows_of
from scan_tool import scan, unescaped

JSON = ["--format", "json"]
ALL_COLUMNS = ["--columns", "key,type,ttl,size,length,slot,node"]


def test_each_column_is_what_the_node_says(proxy, cluster):
    kinds = {
        ("string", 0): ("SET", ""),
        ("string", 3): ("SET", "abc"),
        ("hash", 2): ("HSET", "a", 1, "b", 2),
        ("list", 3): ("RPUSH", 1, 2, 3),
        ("set", 1): ("SADD", "m"),
        ("zset", 2): ("ZADD", 1, "a", 2, "b"),
        ("stream", 1): ("XADD", "*", "a", 1),
        ("stream", 0): ("XADD", "MAXLEN", 0, "*", "a", 1),
    }
    cluster.run((name, key, *words) for key, (name, *words) in zip(ODD_KEYS, kinds.values(), strict=True))
    cluster.run([("EXPIRE", ODD_KEYS[1], 1000)])
    rows = {row["key"]: row for row in rows_of(listed(proxy, *ALL_COLUMNS, *JSON))}
    assert 900 < rows[ODD_KEYS[1]]["ttl"] <= 1000 and len(rows) == len(kinds)
    rows[ODD_KEYS[1]]["ttl"] = None
    for key, (kind, length) in zip(ODD_KEYS, kinds):
        node = cluster.node_of(key)
        measured = {"type": kind, "size": node.admin.ok("MEMORY", "USAGE", key), "length": length}
        assert rows[key] == {"key": key, "ttl": None, **measured, "slot": slot_of(key), "node": node.address}


@pytest.mark.any_server
def test_any_bytes_survive_each_format(proxy, cluster):
    keys = sorted(cluster.load([*ODD_KEYS, b"", b"=1+1", b"'", b"007", bytes(range(256)), b"long" * 100_000]))
    assert keys_of(listed(proxy, "--columns", "key,ttl", *JSON)) == keys

    cells = [line.split(b"\t") for line in listed(proxy, "--columns", "ttl,key")]
    assert sorted(unescaped(key) for _, key in cells) == keys and {ttl for ttl, _ in cells} == {b"null"}

    assert keys_of_csv(scan(proxy, "--format", "csv").stdout) == keys
    assert scan(proxy, "--format", "csv", "--columns", "ttl,key", "--match", "none").stdout == b"ttl,key\n"


def test_filters_choose_alike_for_a_list_and_a_count(proxy, cluster):
    small, large = b"small\0\xff", b"large\0\xff"
    cluster.run([("SET", small, "v"), ("SET", large, "v" * 5000), ("SET", b"brief", "v" * 5000, "EX", 1000)])
    size = cluster.node_of(large).admin.ok("MEMORY", "USAGE", large)
    for filters, keys in [
        (["--no-ttl"], [large, small]),
        (["--min-size", "4kb"], [b"brief", large]),
        (["--no-ttl", "--min-size", size], [large]),
        (["--no-ttl", "--min-size", size + 1], []),
    ]:
        assert listed(proxy, *filters) == keys
        count = scan(proxy, *filters, "--match", "*", "--unlink", "--dry-run").stdout
        assert count.startswith(b"would unlink %d key" % len(keys))
    assert len(listed(proxy)) == 3


@pytest.mark.any_server
@pytest.mark.parametrize(
    "column, question", [("type", "TYPE"), ("ttl", "PTTL"), ("size", "MEMORY USAGE"), ("length", "SCARD")]
)
def test_a_key_that_has_vanished_is_left_out(lab, proxy, cluster, column, question):
    cluster.run([("SADD", b"stays", "m"), ("SADD", b"goes", "m")])
    between = middleman(lab, proxy)
    between.on(f"{question} goes", lambda peer: peer.upstream("DEL", "goes") and peer.forward())
    assert keys_of(listed(between, "--columns", f"key,{column}", *JSON)) == [b"stays"]


@pytest.mark.any_server
def test_an_empty_string_is_told_from_one_that_has_vanished(lab, proxy, cluster):
    cluster.run([("SET", b"empty", ""), ("SET", b"goes", "v")])
    between = middleman(lab, proxy)
    between.on("STRLEN goes", lambda peer: peer.upstream("DEL", "goes") and peer.forward())
    assert listed(between, "--columns", "key,type,length") == [b"empty\tstring\t0"]


def test_the_length_of_an_array_is_its_elements(proxy, client):
    if client("ARSET", "sparse", 100, "a", "b") != 2:
        pytest.skip("this server has no arrays")
    assert listed(proxy, "--columns", "type,length") == [b"array\t2"]


@pytest.mark.any_server
def test_a_proxy_that_tells_less_is_enough_for_a_list(lab, proxy, cluster):
    keys = sorted(cluster.load(ODD_KEYS))
    between = middleman(lab, proxy)
    between.on("PROXY REPEATS", b"-ERR unknown subcommand 'REPEATS'. Try PROXY HELP.\r\n")
    between.on("PROXY PRIMARY", b"-ERR unknown subcommand 'PRIMARY'. Try PROXY HELP.\r\n")
    between.on("PROXY NODES", b"-CLUSTERDOWN later\r\n", times=1)
    assert all(row["node"] for row in rows_of(listed(between, "--columns", "key,node", *JSON)))

    between.on("PROXY NODES", b"-NOPERM no\r\n")
    between.on("SCAN", b"-CLUSTERDOWN later\r\n", times=1)
    assert keys_of(listed(between, *JSON)) == keys and not scan(between, *JSON).stderr
    nodes = scan(between, "--columns", "node")
    assert set(nodes.stdout.split()) == {b"null"} and b"NOPERM" in nodes.stderr
    assert "NOPERM" in failure(between, "--skip-unreachable")


@pytest.mark.threads
@pytest.mark.any_server
def test_the_rate_holds_over_all_connections(proxy, cluster):
    keys = cluster.load(numbered(1000, b"\xff\0"))
    began = time.monotonic()
    assert listed(proxy, "--rate", 2000, "--parallel", 8, "--unique") == sorted(keys)
    assert time.monotonic() - began >= 0.5


@pytest.mark.any_server
def test_a_slow_run_stops_at_once_and_its_csv_can_be_continued(lab, proxy, cluster):
    keys = cluster.load(numbered(2000))
    arguments = ["--format", "csv", "--columns", "key,type", "--count", 10]
    run = Run(lab, proxy, *arguments, "--rate", 200, first_bytes=1000)
    run.child.send_signal(signal.SIGINT)
    header, *before = run.lines(status=130)
    after = listed(proxy, *arguments, *resume_flag(run.errors()))
    assert header == b"key,type" and {*before, *after} == {key + b",string" for key in keys}


@pytest.mark.any_server
def test_unique_stops_at_its_bound_and_loses_no_key(proxy, cluster):
    keys = cluster.load(numbered(5000, b"\xff\0"))
    full = scan(proxy, "--unique-memory", "64kb", status=1)
    assert b"raise --unique-memory" in full.stderr
    assert {*full.stdout.split(), *listed(proxy, "--unique", *resume_flag(full.stderr.decode()))} == keys


def test_a_node_is_not_passed_off_as_the_cluster(cluster, standalone):
    keys, node = cluster.load(numbered(300)), cluster.primaries[0]
    done = scan(node)
    assert set(done.stdout.split()) == {key for key in keys if cluster.node_of(key) is node}
    assert b"is one node of a cluster" in done.stderr and not scan(standalone).stderr


@pytest.mark.any_server
def test_the_cursor_of_another_server_is_only_handed_back(lab, standalone):
    like_a_part = b"%d" % (1 << 54 | 6 << 50 | 1 << 47)
    between = middleman(lab, standalone)
    between.on("SCAN 0", b"*2\r\n$%d\r\n%s\r\n*0\r\n" % (len(like_a_part), like_a_part))
    between.on("SCAN", b"*2\r\n$1\r\n0\r\n*2\r\n$1\r\na\r\n$1\r\nb\r\n")
    assert listed(between) == [b"a", b"b"] and between.received("SCAN")[1][1] == like_a_part


def test_a_database_is_chosen_as_in_redis_cli(standalone, proxy):
    standalone.client().pipeline([("SET", "zero", "v"), ("SELECT", 3), ("SET", b"three\xff", "v")])
    uri = f"redis://{HOST}:{standalone.port}"
    assert listed(standalone, "-n", 3) == listed(None, "-u", f"{uri}/3") == [b"three\xff"]
    assert listed(None, "-n", 3, "-u", uri) == [b"three\xff"]
    assert listed(None, "-u", f"{uri}/3", "-n", 0) == [b"zero"]
    assert "ERR" in failure(standalone, "-n", 99) and "ERR" in failure(proxy, "-n", 99)


@pytest.mark.databases
@pytest.mark.parametrize("way", ["flag", "uri"])
def test_a_database_is_kept_through_a_reshard_an_outage_and_an_interruption(lab, standalone, way):
    if not standalone.is_valkey or standalone.version < (9, 0):
        pytest.skip("this server's clusters have only database 0")
    cluster = lab.cluster(options={"cluster-databases": 4})
    proxy, keys = lab.proxy(cluster), numbered(5000, b"\xff\0" * 4)
    proxy.client().pipeline([("SET", keys[0], "v"), ("SELECT", 3), *(("SET", key, "v") for key in keys)])
    where = ["-n", 3] if way == "flag" else ["-u", f"redis://{HOST}:{proxy.port}/3"]
    arguments = [*where, "--columns", "key,ttl", *JSON]
    run, interrupted = (Run(lab, proxy, *arguments) for _ in range(2))
    interrupted.child.send_signal(signal.SIGINT)
    before = interrupted.lines(status=130)

    slot, target = slot_of(keys[0]), cluster.other_than(cluster.node_of(keys[0]))
    cluster.open_move(slot, target)
    cluster.move_keys(slot, target, len(keys), database=3)
    cluster.close_move(slot, target)
    proxy.kill()
    run.read_until_it_retries()
    proxy.start()
    assert set(keys_of(run.lines(status=0))) == set(keys)
    assert set(keys_of(before + listed(proxy, *arguments, *resume_flag(interrupted.errors())))) == set(keys)
    assert listed(proxy, "-n", 3, "--match", "*", "--no-ttl", "--unlink", "--yes") == [b"unlinked 5000 keys"]
    assert listed(proxy) == [keys[0]]
