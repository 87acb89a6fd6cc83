"""cross_slot_commands = copy. The keys a, b and c have a primary each."""

import os
import random

import pytest

from harness import Error, encode, numbered, wait_for
from harness.conversation import assert_alike, blocked_clients, speaking

COPY = {"proxy": {"cross_slot_commands": "copy"}}
SORTED = "ZADD a 1 x 2 y; ZADD b 3 y 4.5 z; SADD c y w; SET s 1; "
SETS = "SADD a 1 2 3; SADD b 2 3 4; SET s 1; "
PLACES = "GEOADD a 13.36 38.11 store 15.08 37.5 storedist; "


@pytest.fixture(scope="module")
def shared_copier(shared_lab, shared_cluster):
    proxy = shared_lab.proxy(shared_cluster, {**COPY, "limits": {"copy_size": "4mb"}})
    yield proxy
    proxy.stop()


@pytest.fixture
def proxy(shared_copier, cluster):
    yield shared_copier
    shared_copier.close_clients()
    shared_copier.check()


def contents(client):
    """Every key, so that a temporary one would show."""
    readers = {"string": "GET", "set": "SMEMBERS", "hash": "HGETALL"}
    ranges = {"list": "LRANGE", "zset": "ZRANGE"}
    found = {}
    for key in client.ok("KEYS", "*"):
        kind = client.ok("TYPE", key)
        if kind in ranges:
            value = client.ok(ranges[kind], key, 0, -1, *["WITHSCORES"] * (kind == "zset"))
        else:
            value = client.ok(readers.get(kind, "XLEN"), key)
        found[key] = (sorted(value) if kind == "set" else value, client.ok("PEXPIRETIME", key))
    return found


@pytest.mark.parametrize(
    "conversation",
    [
        SORTED + "ZUNION 3 a b c WEIGHTS 2 3 1 AGGREGATE MAX WITHSCORES; ZINTER 2 a b WITHSCORES; "
        "ZDIFF 3 a b nope; ZINTERCARD 2 a c LIMIT 5; ZUNION 2 nope none; ZUNION 2 a s; ZINTER 2 nope s; "
        "ZUNION 2 a b WEIGHTS 1; ZUNION 3 a b; ZUNION 0 a b; ZUNION 4 a b b {a}2 WITHSCORES",
        SORTED + "ZUNIONSTORE d 3 a b b; ZINTERSTORE a 2 a b; ZDIFFSTORE s 2 b c; ZRANGESTORE e b 0 0; "
        "ZUNIONSTORE {b}2 2 b c; ZINTERSTORE c 2 b nope; ZRANGESTORE e b x y; ZRANGESTORE d nope 0 1",
        SETS + "SUNIONSTORE c a b; SDIFFSTORE d a b; SINTERSTORE e a b; SUNIONSTORE c a s; "
        "EXPIREAT a 4102444800; EXPIREAT d 4102444800; SUNIONSTORE d a; SDIFFSTORE e b b; SDIFFSTORE a a b",
        "PFADD a 1 2; PFADD b 2 3; SET s 1; PFCOUNT a b nope; PFMERGE c a b; PFMERGE a b; PFCOUNT a s; "
        "PFMERGE s a; PFMERGE d nope; PFCOUNT c",
        "MSET a ohmytext b mynewtext; SADD s 1; BITOP XOR c a b nope; BITOP NOT d a; BITOP NOT d a b; "
        "BITOP AND d s; BITOP NO d a; LCS a b; LCS a b IDX WITHMATCHLEN; LCS a nope LEN; LCS a s",
        "RPUSH a 3 1 2; SADD s x; SORT a STORE b; SORT a LIMIT 0 2 DESC STORE c; "
        "SORT a BY store STORE d; SORT a BY store DESC; SORT s STORE b; "
        "SORT a LIMIT store b; SORT a STORE; SORT nope STORE d; SORT a STOREDIST b",
        PLACES + "GEOSEARCHSTORE b a FROMLONLAT 15 37 BYRADIUS 200 km STOREDIST; "
        "GEORADIUS a 15 37 200 km STORE c; GEORADIUS a 15 37 100 km STOREDIST e; "
        "GEORADIUSBYMEMBER a store 1 km STORE f; GEORADIUSBYMEMBER a nobody 1 km STORE c",
        "SET a 1 PXAT 4102444800123; HSET h f v; COPY a b; COPY h b; COPY h c; COPY h c REPLACE; "
        "COPY a c REPLACE; COPY nope b REPLACE; COPY a d DB 0; COPY a e NO; XADD x 1-1 f v; COPY x y",
        "SET a 1 PXAT 4102444800123; RPUSH c 1; RENAME a b; RENAME a b; RENAME c d; RENAMENX d b; "
        "RENAMENX nope b; RENAMENX d e; SET f 1 PXAT 4102444800123; RENAME e f; RENAME b {b}2; RENAME f ''",
        SETS + "SMOVE a b 1; SMOVE a b 1; SMOVE a b 2; SMOVE a s 3; SMOVE a s 9; SMOVE s a 1; "
        "SMOVE nope s 1; SMOVE a d 9; EXPIREAT b 4102444800; SMOVE b d 4; SMOVE a b 3; SMOVE a b",
    ],
    ids="reads sorted-sets sets hyperloglogs strings sort geo copy rename smove".split(),
)
def test_it_answers_and_stores_as_one_server(alike, proxy, standalone, conversation):
    alike(conversation)
    assert contents(proxy.client()) == contents(standalone.client())


def test_any_name_can_be_a_destination(client):
    names = [b"", b"{", b"}", b"{}", b"x{}{y}", b"}{", b"{{y}}", b"x{y", b"\r\n\0\xff", b"k" * 70_000]
    client.ok("SADD", "a", 1)
    for source, destination in zip([b"a", *names], names):
        assert client("SUNIONSTORE", destination, source) == 1
        assert client("SMOVE", source, destination, 1) == 1
        assert client("RENAME", destination, source) == client("RENAME", source, destination) == "OK"
    assert client("KEYS", "*") == [names[-1]]


def test_a_pipeline_keeps_its_order(proxy, standalone):
    chance, keys = random.Random(1), ["a", "b", "c", "{a}2", "d"]
    forms = ["SADD K N", "SADD K N", "SMOVE K K N", "RENAME K K", "RENAMENX K K", "COPY K K REPLACE"]
    forms += ["SUNIONSTORE K K K", "SDIFFSTORE K K K", "ZINTERCARD 2 K K", "SCARD K", "SREM K N"]
    fill = {"K": keys, "N": [1, 2, 3]}
    commands = [[chance.choice(fill.get(w, [w])) for w in chance.choice(forms).split()] for _ in range(400)]
    ours, theirs = proxy.client(), standalone.client()
    assert ours.pipeline(commands) == theirs.pipeline(commands)
    assert contents(ours) == contents(theirs)


def test_many_sources_and_large_values(client):
    keys = numbered(500)
    client.pipeline(("SADD", key, key) for key in keys)
    assert client("SUNIONSTORE", "all", *keys, *keys) == 500
    value = os.urandom(3 << 20)
    client.ok("SET", "a", value)
    assert client("RENAME", "a", "b") == "OK" and client("BITOP", "OR", "c", "b") == len(value)
    assert client("MGET", "a", "b", "c") == [None, value, value] and client("DBSIZE") == 503


def test_more_than_copy_size_changes_nothing(client):
    client.ok("MSET", "a", os.urandom(3 << 20), "b", os.urandom(3 << 20), "c", "old")
    client.ok("SET", "d", os.urandom(5 << 20))
    for command in ("BITOP OR c a b", "RENAME d c", "COPY d c REPLACE"):
        assert "copy_size" in client.error(*command.split())
    assert "copy_size" in client.error("SUNIONSTORE", "k" * 100_000, *numbered(100))
    assert client("GET", "c") == b"old" and client("DBSIZE") == 4
    assert client("BITOP", "OR", "c", "a", "a") == 3 << 20


def test_smove_takes_one_member_of_a_set_over_the_limit(client):
    client.ok("SADD", "a", "x", os.urandom(5 << 20))
    assert client("SMOVE", "a", "b", "x") == 1 and client("SCARD", "a") == 1


@pytest.mark.parametrize(
    "command",
    [
        "LMOVE a b LEFT LEFT",
        "RPOPLPUSH a b",
        "BLMOVE a b LEFT LEFT 0",
        "MSETNX b 1 c 1",
        "EVAL return 2 a b",
        "EVAL_RO return 2 a b",
        "FCALL_RO f 2 a b",
        "XREAD BLOCK 0 STREAMS a b 0 0",
        "XREADGROUP GROUP g c STREAMS a b > >",
        "SORT a STORE {a}1 STORE b",
        "GEORADIUS a 0 0 1 km STORE {a}1 STORE b",
    ],
)
def test_what_must_be_atomic_or_has_two_destinations_stays_refused(client, command):
    client.ok("RPUSH", "a", 1)
    error = client.error(*command.split())
    assert error.startswith("CROSSSLOT") and "'b'" in error
    assert "[proxy]" not in error and client("KEYS", "*") == [b"a"]


def test_a_sort_by_patterns_of_another_slot_is_refused_by_the_node(client):
    client.pipeline([("RPUSH", "a", 1, 2), ("MSET", "{a}1", 2, "{a}2", 1)])
    assert "BY option of SORT denied" in client.error("SORT", "a", "BY", "{a}*", "STORE", "b")
    assert client("DBSIZE") == 3


def test_a_client_that_is_blocked_on_the_destination_is_served(proxy, client, cluster):
    waiter = proxy.client()
    waiter.send("BLPOP", "b", 0)
    wait_for(lambda: blocked_clients(*cluster.primaries) == 1, "the client to block")
    assert client.pipeline([("RPUSH", "a", "job"), ("RENAME", "a", "b")]) == [1, "OK"]
    assert waiter.read() == [b"b", b"job"] and client("DBSIZE") == 0


def test_a_cached_result_is_invalidated_by_a_change_of_any_source(proxy, client):
    client.pipeline([("ZADD", "a", 1, "x"), ("ZADD", "b", 1, "y")])
    reader = speaking(proxy, 3)
    reader.ok("CLIENT", "TRACKING", "ON")
    reader.send("ZUNION", 2, "a", "b")
    while (reply := reader.read())[0] == "push":
        pass
    assert reply == [b"x", b"y"]
    client.ok("ZADD", "b", 2, "z")
    while (push := reader.read()) != ("push", [b"invalidate", [b"b"]]):
        assert push[1][1][0].startswith(b"a:respan:")


def test_a_key_that_expires_midway_is_missing_or_expires(client):
    for _ in range(100):
        _, reply = client.pipeline([("SET", "a", 1, "PX", 1), ("RENAME", "a", "b")])
        assert reply in ("OK", "ERR no such key") and client("PTTL", "b") != -1
    wait_for(lambda: client("KEYS", "*") == [], "every key to expire")


def test_what_a_client_sent_before_it_left_is_finished(proxy, client):
    keys = numbered(20)
    client.pipeline(("SET", key, key) for key in keys)
    for key in keys:
        with proxy.client() as leaver:
            leaver.send("RENAME", key, b"new:" + key)
    wait_for(lambda: sorted(client("KEYS", "*")) == sorted(b"new:" + key for key in keys), "the renames")


def test_moves_of_different_members_do_not_disturb_each_other(proxy, client):
    client.ok("SADD", "a", *range(200))
    movers = [proxy.client() for _ in range(4)]
    for first, mover in enumerate(movers):
        mover.write(b"".join(encode(("SMOVE", "a", "b", n)) for n in range(first, 200, 4)))
    assert [mover.read() for mover in movers for _ in range(50)] == [1] * 200
    assert client("KEYS", "*") == [b"b"] and client("SCARD", "b") == 200


def test_a_transaction_needs_both_settings(lab, cluster, client, standalone):
    def queue_rename(client):
        return client.pipeline([["MULTI"], ["RENAME", "a", "b"], ["EXEC"]])[1]

    assert "set cross_slot_transactions = split in" in queue_rename(client)
    proxy = lab.proxy(cluster)
    assert "set cross_slot_commands = copy and cross_slot_transactions" in queue_rename(proxy.client())
    proxy.reload({"proxy": {"cross_slot_transactions": "split"}})
    wait_for(lambda: "set cross_slot_commands = copy in" in queue_rename(proxy.client()), "the reload")
    proxy.reload(COPY)
    wait_for(lambda: queue_rename(proxy.client()) == "QUEUED", "the reload")
    conversation = (
        "WATCH a; MULTI; SADD a 1 2; RENAME a b; SMOVE b c 1; SUNIONSTORE a b c; RENAME nope a; SCARD a; "
        "ZINTER 2 a c; EXEC; ~KEYS *"
    )
    assert_alike(proxy, standalone, 2, conversation)


def test_a_transaction_ends_at_a_write_that_one_server_would_have_made(lab, cluster):
    both = {**COPY["proxy"], "cross_slot_transactions": "split"}
    client = lab.proxy(cluster, {"proxy": both, "limits": {"copy_size": "4kb"}}).client()
    value = os.urandom(8000)

    def run(*commands):
        return client.pipeline(line.split() for line in ("MULTI", *commands, "EXEC"))[-1]

    client.ok("SET", "a", value)
    for write in ("RENAME a b", "COPY a b", "BITOP OR b a"):
        before, failed, *rest = run("SET c 1", write, "SET a fresh", "PING", "DEL a c", "SET d 1")
        assert before == "OK" and "copy_size" in failed
        assert rest == ["ERR not run, since an earlier command across slots failed"] * 4
        assert client("MGET", "a", "b", "c", "d") == [value, None, b"1", None]
    client.ok("RPUSH", "list", 1)
    assert run("SORT list BY w_* STORE b", "DEL list")[1].startswith("ERR not run")
    for harmless in ("LCS b a", "RENAME nope b", "SMOVE a b x", "SUNIONSTORE b c"):
        failed, after = run(harmless, "SET d 1")
        assert isinstance(failed, Error) and after == "OK"
