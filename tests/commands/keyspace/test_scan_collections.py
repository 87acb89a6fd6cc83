"""SSCAN, HSCAN and ZSCAN."""

import pytest

from harness import Iteration, numbered, slot_of

KEY = b"collection"
MEMBERS = numbered(3000, b"member:")
FILL = {
    "SSCAN": ("SADD", KEY, *MEMBERS),
    "HSCAN": ("HSET", KEY, *[word for member in MEMBERS for word in (member, 1)]),
    "ZSCAN": ("ZADD", KEY, *[word for member in MEMBERS for word in (1, member)]),
}
NAMES_ONLY = {"SSCAN": (), "HSCAN": ("NOVALUES",), "ZSCAN": ("NOSCORES",)}


def members_of(client, command):
    return Iteration(client, "COUNT", 50, *NAMES_ONLY[command], command=(command, KEY))


@pytest.mark.parametrize("command", FILL)
def test_every_member_comes_once(client, command):
    client.ok(*FILL[command])
    scan = members_of(client, command).finish()
    scan.verify(MEMBERS)
    assert scan.largest_page < 100


def step_in_transaction(scan):
    commands = [["MULTI"], ("EXISTS", KEY), (*scan.command, scan.cursor, *scan.options), ["EXEC"]]
    scan.take(scan.client.pipeline(commands)[-1][1])


@pytest.mark.parametrize("command", FILL)
def test_a_cursor_passes_into_and_out_of_transactions(client, command):
    client.ok(*FILL[command])
    scan = members_of(client, command)
    while not scan.done:
        assert scan.calls < len(MEMBERS)
        step_in_transaction(scan) if scan.calls % 3 else scan.step()
    scan.verify(MEMBERS)


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize(
    "command",
    [
        "HSCAN hash 0",
        "HSCAN hash 0 MATCH b COUNT 5",
        "HSCAN hash 12345",
        "HSCAN hash 0 MATCH NOVALUES",
        "ZSCAN zset 0",
        "SSCAN hash 0",
        "SSCAN hash 0 WHAT",
        "SSCAN missing 0",
        "SSCAN missing 0 COUNT 0",
        "SSCAN missing x",
        "HSCAN hash 0 COUNT 0",
        "HSCAN hash 0 TYPE string",
        "ZSCAN zset 0 NOVALUES",
        "HSCAN hash",
    ],
)
def test_small_collections_and_mistakes_get_one_servers_reply(client, standalone, command, protocol):
    script = [("HSET", "hash", "a", 1, "b", 2), ("ZADD", "zset", 1.5, "a"), command.split()]
    ours, theirs = (c.pipeline([("HELLO", protocol), *script])[1:] for c in (client, standalone.client()))
    assert ours == theirs


def test_no_member_is_missed_when_the_key_changes_process(lab):
    cluster = lab.cluster(replicas=True)
    client = lab.proxy(cluster).client()

    def move(node):
        cluster.move(slot_of(KEY), cluster.other_than(node))

    def half_move(node):
        cluster.open_move(slot_of(KEY), cluster.other_than(node))
        cluster.move_keys(slot_of(KEY), cluster.other_than(node), 1)

    for command, change in [("SSCAN", move), ("HSCAN", cluster.fail_over), ("ZSCAN", half_move)]:
        cluster.run([("DEL", KEY), FILL[command]])
        scan = members_of(client, command).until(1500)
        change(cluster.node_of(KEY))
        scan.finish(patient=True).verify(MEMBERS, repeats=0.6)


def test_it_ends_though_the_key_moves_between_transactions_or_after_every_page(lab):
    cluster = lab.cluster(2)
    cluster.run([FILL["SSCAN"]])
    client = lab.proxy(cluster).client()
    scan = members_of(client, "SSCAN").until(1500)
    cluster.move(slot_of(KEY), cluster.other_than(cluster.node_of(KEY)))
    while not scan.done:
        assert scan.calls < len(MEMBERS)
        step_in_transaction(scan)
    scan.verify(MEMBERS, repeats=0.6)

    scan = members_of(client, "SSCAN")
    while not scan.step().done:
        assert scan.calls < 10
        cluster.move(slot_of(KEY), cluster.other_than(cluster.node_of(KEY)))
    scan.verify(MEMBERS, repeats=0.1)
