"""One client's pipelined commands run once and in order while their slots change hands."""

import hashlib

import pytest

from harness import Writer, encode, slot_of, wait_for

PUSH = "return redis.call('RPUSH', KEYS[1], ARGV[1])"
PUSH_HASH = hashlib.sha1(PUSH.encode()).hexdigest()
TAGS = ["{a}", "{b}", "{c}"]


def mixed_round(n):
    """Each reply depends on every command before it. `expected_round` has the replies."""
    commands = [("MSET", "{a}split", n, "{b}split", n), ("MGET", "{b}split", "{a}split")]
    for tag in TAGS:
        commands += [
            ("RPUSH", f"{tag}log", n),
            ("EVAL", PUSH, 1, f"{tag}log", n),
            ("EVALSHA", PUSH_HASH, 1, f"{tag}log", n),
            ("MSET", f"{tag}x", n, f"{tag}y", n),
            ("INCR", f"{tag}x"),
            ("MGET", f"{tag}x", f"{tag}y"),
            ("SET", f"{tag}brief", n),
            ("GETDEL", f"{tag}brief"),
            ("LLEN", f"{tag}log"),
        ]
    return commands


def expected_round(n):
    this, following, length = b"%d" % n, b"%d" % (n + 1), 3 * n + 3
    for_a_tag = [length - 2, length - 1, length, "OK", n + 1, [following, this], "OK", this, length]
    return ["OK", [this, this]] + for_a_tag * len(TAGS)


def verify(writer):
    for n, replies in enumerate(writer.rounds):
        assert replies == expected_round(n)


@pytest.mark.threads
def test_every_kind_of_command_keeps_its_order_through_reshards(lab):
    cluster = lab.cluster()
    with Writer(lab.proxy(cluster).client(), mixed_round) as writer:
        for slot in [slot_of(tag) for tag in TAGS] * 2:
            target = cluster.other_than(cluster.owner[slot])
            cluster.open_move(slot, target)
            writer.await_progress()
            cluster.move_keys(slot, target, 2)
            cluster.close_move(slot, target)
    verify(writer)


@pytest.mark.threads
def test_every_kind_of_command_keeps_its_order_through_planned_failovers(lab):
    cluster = lab.cluster(replicas=True)
    with Writer(lab.proxy(cluster, {"cluster": {"timeout": "25s"}}).client(), mixed_round) as writer:
        for tag in TAGS[:2]:
            cluster.fail_over(cluster.node_of(tag))
    verify(writer)


def test_slots_move_to_a_node_that_the_proxy_has_not_heard_of(lab):
    cluster = lab.cluster()
    with Writer(lab.proxy(cluster, {"cluster": {"refresh_interval": "1h"}}).client(), mixed_round) as writer:
        cluster.move(slot_of("a"), cluster.grow())
    verify(writer)


@pytest.fixture
def half_moved(lab):
    """A cluster where {a}moved has left for another node and {a}left has not, and the way to finish that."""
    cluster = lab.cluster()
    slot, target = slot_of("a"), cluster.other_than(cluster.node_of("a"))
    cluster.run([("SET", "{a}moved", 1)])
    cluster.run([("SET", "{a}left", 2)])
    cluster.open_move(slot, target)
    cluster.owner[slot].admin.ok("MIGRATE", "127.0.0.1", target.port, "{a}moved", 0, 20_000)
    return cluster, lambda: cluster.close_move(slot, target)


def refusals(node):
    stats = node.admin.info("errorstats")
    return sum(int(stats.get(f"errorstat_{code}", "=0").split("=")[1]) for code in ("ASK", "TRYAGAIN"))


def test_a_write_waits_behind_a_command_whose_keys_are_on_two_nodes(lab, half_moved):
    cluster, finish = half_moved
    client = lab.proxy(cluster).client()
    client.write(encode(("MSET", "{a}moved", 10, "{a}left", 20)) + encode(("INCR", "{a}left")))
    wait_for(lambda: refusals(cluster.node_of("a")) >= 3, "the proxy to try again")
    assert cluster.node_of("a").admin("GET", "{a}left") == b"2"
    finish()
    assert [client.read(), client.read()] == ["OK", 21]


def test_a_move_that_never_ends_fails_only_commands_that_need_both_nodes(lab, half_moved):
    client = lab.proxy(half_moved[0], {"cluster": {"timeout": "1s"}}).client()
    assert client.error("MSET", "{a}moved", 10, "{a}left", 20).startswith("TRYAGAIN")
    assert client.pipeline([("GET", "{a}moved"), ("GET", "{a}left")]) == [b"1", b"2"]


def test_a_user_who_may_not_send_asking_waits_for_the_end_of_the_move(lab, half_moved):
    cluster, finish = half_moved
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">secret", "~*", "+incr")
    client = lab.proxy(cluster).client()
    client.ok("AUTH", "app", "secret")
    client.write(encode(("INCR", "{a}moved")) * 3)
    wait_for(lambda: refusals(cluster.node_of("a")) >= 6, "the proxy to try again")
    finish()
    assert [client.read() for _ in range(3)] == [2, 3, 4]


@pytest.mark.parametrize("code", ["TRYAGAIN later", "CLUSTERDOWN now", "LOADING x", "MOVED 1 127.0.0.1:1"])
def test_a_script_that_writes_and_then_sounds_like_a_refusal_runs_once(client, code):
    script = "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])"
    assert client("EVAL", script, 1, "a", code) == code
    assert client("GET", "a") == b"1"


@pytest.mark.parametrize("code", ["MOVED", "ASK"])
def test_a_script_cannot_send_the_proxy_outside_the_cluster(lab, cluster, standalone, code):
    client = lab.proxy(cluster, {"cluster": {"timeout": "1s"}}).client()
    script = "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])"
    before = standalone.admin.info("stats")["total_connections_received"]
    for runs, node in enumerate([standalone, cluster.node_of("a")], 1):
        reply = client.error("EVAL", script, 1, "a", f"{code} {slot_of('a')} {node.address}")
        assert "no other node of the cluster" in reply
        assert client("GET", "a") == b"%d" % runs
    assert standalone.admin.info("stats")["total_connections_received"] == before
