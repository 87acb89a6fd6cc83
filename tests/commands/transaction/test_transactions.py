"""MULTI, EXEC and WATCH. The keys a, b and c have a primary each."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import NIL_ARRAY, slot_of
from harness.conversation import assert_alike

SPLIT = {"proxy": {"cross_slot_transactions": "split"}}


def execute(client, *commands):
    return client.pipeline([["MULTI"], *(command.split() for command in commands), ["EXEC"]])[-1]


@pytest.mark.parametrize(
    "conversation",
    [
        "EXEC; DISCARD; MULTI; EXEC; MULTI; SET a 1; DISCARD; GET a",
        "MULTI; SET a x; INCR a; PING; ECHO e; HGETALL {a}h; MGET a {a}b; EXEC",
        "MULTI; SET a 1; NOSUCH; EXEC; MULTI; SET a 1; GET; EXEC; MULTI; SET a 1; EXEC x; EXEC; GET a",
        "MULTI; SELECT 0; CLIENT SETNAME n; SET a 1; CLIENT GETNAME; PUBLISH c m; UNWATCH; WAIT 1 0; EXEC",
        "MULTI; BLPOP a 0; XREAD BLOCK 0 STREAMS a $; BZPOPMIN a 0; EXEC",
        "MSET a 1 b 2; MULTI; DBSIZE; EXEC; MULTI; FLUSHALL; EXEC; MULTI; SAVE; EXEC",
        "MULTI; SCRIPT LOAD 'return 1'; EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 1 a; EXEC",
        "MULTI; HSET a f v; HSCAN a 0; HSET a g w; HSCAN a 0 MATCH g; SSCAN a 0; HSCAN a 0 X; EXEC",
        "WATCH a; MULTI; ZADD a 1.5 m; ZSCAN a 0; SADD {a}s m; SSCAN {a}s 0 COUNT 5; SSCAN {a}no x; EXEC",
        "WATCH a; SET a 1; MULTI; GET a; EXEC; MULTI; GET a; EXEC",
        "WATCH a; WATCH {a}b; SET {a}b 1; MULTI; EXEC; WATCH a; SET a 1; UNWATCH; MULTI; GET a; EXEC",
        "WATCH a; SET a 1; MULTI; DISCARD; MULTI; GET a; EXEC; WATCH a; FLUSHALL; MULTI; PING; EXEC",
    ],
)
def test_it_answers_as_one_server(alike, conversation):
    alike(conversation)


def refusals(client):
    lines = client.ok("PROXY", "STATS").decode().splitlines()
    return next(int(line.split()[1]) for line in lines if 'kind="cross_slot"' in line)


@pytest.mark.parametrize(
    "commands, keys, setting",
    [
        ("MULTI; SET a 1; !SET b 1; PING; GET {a}x; !GET c", "'a' and 'b'", True),
        ("MULTI; SET a 1; !MSET b 1 c 1", "'b' and 'c'", True),
        ("MULTI; SET a 1; !HSCAN b 0", "'a' and 'b'", True),
        ("MULTI; SET a 1; !FLUSHALL", "spans the cluster", True),
        ("MULTI; DBSIZE; PING; !SET a 1", "spans the cluster", True),
        ("MULTI; DBSIZE; !DBSIZE", "spans the cluster", True),
        ("MULTI; SET a 1; !LMOVE a b LEFT LEFT", "'a' and 'b'", False),
        ("WATCH a; MULTI; !SET b 1", "'a' and 'b'", True),
        ("WATCH a b; MULTI; !SET a 1", "'a' and 'b'", True),
        ("WATCH a b; MULTI", "'a' and 'b'", True),
    ],
)
def test_one_across_slots_is_refused_as_it_is_queued_and_again_at_exec(client, commands, keys, setting):
    """A command with a ! gets the error."""
    before, commands = refusals(client), [command.strip() for command in commands.split(";")]
    *replies, error = client.pipeline([*(command.lstrip("!").split() for command in commands), ["EXEC"]])
    assert error.startswith("CROSSSLOT") and keys in error and ("cross_slot_transactions" in error) == setting
    assert [reply not in ("OK", "QUEUED") and reply for reply in replies] == [
        command.startswith("!") and error for command in commands
    ]
    assert client("DBSIZE") == 0 and refusals(client) == before + 1
    assert execute(client, "INCR c") == [1]


def test_a_refused_one_can_be_discarded_or_spoiled(client):
    refused = [["MULTI"], ("SET", "a", 1), ("SET", "b", 1)]
    assert client.pipeline([*refused, ["DISCARD"], ["DBSIZE"]])[-2:] == ["OK", 0]
    assert client.pipeline([*refused, ["NOSUCH"], ["EXEC"]])[-1].startswith("EXECABORT")


def test_the_option_runs_one_transaction_per_slot(lab, cluster, standalone, protocol):
    conversations = [
        "MULTI; SET a 1; SET b x; INCR a; INCR b; PING; MGET a b c; DEL a b; SET c 1; DBSIZE; GET c; EXEC",
        "WATCH a b; MULTI; INCR a; INCR b; INCR c; EXEC",
        "WATCH a b; SET b 7; MULTI; INCR a; INCR b; INCR c; EXEC; MGET a b c",
        "WATCH a b; SET a 7; MULTI; INCR a; INCR b; INCR c; EXEC; MGET a b c",
        "WATCH a; SET a 8; MULTI; FLUSHALL; INCR b; EXEC; MGET a b c",
        "MULTI; INCR a; NOSUCH; INCR b; EXEC; MGET a b",
    ]
    proxy = lab.proxy(cluster, SPLIT)
    assert_alike(proxy, standalone, protocol, ";".join(conversations))
    client = proxy.client()
    assert execute(client, "SET d 1", "RENAME a b").startswith("CROSSSLOT")
    assert client("GET", "d") is None


@pytest.mark.threads
def test_watch_makes_competing_increments_exact(proxy):
    def increment(client):
        done = 0
        for _ in range(5000):
            _, value = client.pipeline([("WATCH", "a"), ("GET", "a")])
            done += execute(client, f"SET a {int(value or 0) + 1}") == ["OK"]
            if done == 20:
                break

    with ThreadPoolExecutor(5) as pool:
        list(pool.map(increment, [proxy.client() for _ in range(5)]))
    assert proxy.client()("GET", "a") == b"100"


def test_transactions_and_watches_meet_a_moving_slot(lab):
    cluster = lab.cluster()
    proxy = lab.proxy(cluster)
    client, other, slot = proxy.client(), proxy.client(), slot_of("a")

    def elsewhere():
        return cluster.other_than(cluster.owner[slot])

    assert execute(client, "INCR a", "INCR {a}b") == [1, 1]
    cluster.move(slot, elsewhere())
    assert execute(client, "INCR a", "INCR {a}b") == [2, 2]

    client.ok("WATCH", "a")
    cluster.move(slot, elsewhere())
    assert execute(client, "INCR a") == NIL_ARRAY

    # The watched key is created on the importing node, where the watch cannot see it.
    client.ok("WATCH", "{a}new")
    cluster.open_move(slot, target := elsewhere())
    other.ok("SET", "{a}new", 1)
    assert execute(client, "INCR a") == NIL_ARRAY

    cluster.move_keys(slot, target, 1)
    client.pipeline([["MULTI"], ("INCR", "a"), ("INCR", "{a}b")])
    client.send("EXEC")
    cluster.close_move(slot, target)
    assert client.read() == [3, 3]


def test_a_watch_does_not_outlive_its_node(lab):
    cluster = lab.cluster(replicas=True)
    client = lab.proxy(cluster).client()
    client.ok("WATCH", "a")
    cluster.fail_over(cluster.node_of("a"))
    assert execute(client, "INCR a") == NIL_ARRAY
    client.ok("WATCH", "a")
    cluster.node_of("a").admin.ok("CLIENT", "KILL", "TYPE", "normal")
    assert execute(client, "INCR a") == NIL_ARRAY
    assert execute(client, "INCR a") == [1]
