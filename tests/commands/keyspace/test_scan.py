"""SCAN and KEYS on a cluster that does not change."""

import socket
import threading
import time
from statistics import median

import pytest

from harness import SLOTS, Iteration, encode, key_in_slot, numbered, slot_of, wait_for

ODD_KEYS = [b"", b" ", b"a\r\nb", b"\x00\xff", b"{}", b"{a}" + b"x" * 70_000]
PROXY_RIGHTS = ["cluster|nodes", "cluster|myid", "acl|dryrun", "command", "ping", "info", "scan"]
PROXY_RIGHTS += ["cluster|countkeysinslot", "cluster|getkeysinslot", "type", "asking"]


def explain(client, cursor):
    fields = client.ok("PROXY", "SCAN", "EXPLAIN", cursor)
    return {name.decode(): value for name, value in zip(fields[::2], fields[1::2])}


@pytest.mark.parametrize("count", [10, 100, 100_000])
def test_every_key_comes_once_in_pages_near_count(cluster, client, count):
    keys = cluster.load(numbered(5000) + ODD_KEYS)
    scan = Iteration(client, "COUNT", count).finish()
    scan.verify(keys)
    assert scan.largest_page <= 2 * count + 10


@pytest.mark.parametrize("pattern", ["*", "*77*", "{t}*"])
def test_a_count_above_the_number_of_keys_needs_one_call(lab, cluster, pattern):
    cluster.load(numbered(5000) + numbered(4999, b"{t}"))
    expected = {key for node in cluster.primaries for key in node.admin.ok("KEYS", pattern)}
    client = lab.proxy(cluster, {"scan": {"call_time": 0, "max_node_count": 100}}).client()
    Iteration(client, "MATCH", pattern, "COUNT", 10_000).finish(most_calls=1).verify(expected)


def test_an_empty_cluster_ends(client):
    Iteration(client).finish(most_calls=10).verify([])
    assert client("KEYS", "*") == []


def test_the_reply_is_the_same_in_resp3(cluster, client):
    keys = cluster.load(numbered(100) + numbered(10, b"{t}"))
    client.ok("HELLO", 3)
    Iteration(client).finish().verify(keys)
    Iteration(client, "MATCH", "{t}*").finish().verify(numbered(10, b"{t}"))
    assert client.ok("PROXY", "SCAN", "EXPLAIN", 0)[b"kind"] == b"start"


@pytest.mark.parametrize("pattern", ["*", "{t}*", "{t}list", "{t}gone"])
def test_type_selects_and_expired_keys_stay_hidden(cluster, client, pattern):
    cluster.everywhere("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    try:
        cluster.run([("SET", b"{t}string", 1), ("RPUSH", b"{t}list", 1), ("RPUSH", b"{t}gone", 1)])
        cluster.run([("PEXPIRE", b"{t}gone", 1)])
        time.sleep(0.01)
        expected = [] if pattern == "{t}gone" else [b"{t}list"]
        Iteration(client, "MATCH", pattern, "TYPE", "LiSt").finish().verify(expected)
    finally:
        cluster.everywhere("DEBUG", "SET-ACTIVE-EXPIRE", 1)


@pytest.mark.parametrize(
    "arguments",
    [
        (),
        ("abc",),
        ("1.5",),
        (2**64,),
        ("00",),
        ("+0",),
        (0, "COUNT", 0),
        (0, "COUNT", -1),
        (0, "COUNT", "x"),
        (0, "COUNT", 2**63),
        (0, "COUNT", 2**63 - 1),
        (0, "MATCH"),
        (0, "WHAT", 1),
        ("abc", "WHAT"),
        (0, "TYPE", "nonsense"),
        (0, "TYPE", "nonsense", "MATCH", "{t}*"),
    ],
    ids=str,
)
def test_arguments_are_judged_as_one_server_judges_them(client, standalone, arguments):
    got, expected = client("SCAN", *arguments), standalone.admin("SCAN", *arguments)
    assert got[1] == [] if isinstance(expected, list) else got == expected


def test_a_corrupt_cursor_is_refused_or_ends(cluster, client):
    keys = cluster.load(numbered(1000))
    real = int(Iteration(client).step().cursor)
    for cursor in [1, 2**32, 2**53 - 1, 2**53, 2**64 - 1, -1]:
        assert client("SCAN", cursor) == "ERR invalid cursor"
    for bit in [*range(0, 50, 5), 50, 51, 52]:
        if isinstance(reply := client("SCAN", real ^ 1 << bit, "COUNT", 1000), list):
            scan = Iteration(client, "COUNT", 1000)
            scan.take(reply)
            assert scan.finish(most_calls=2000).seen.keys() <= keys


@pytest.mark.threads
@pytest.mark.parametrize("pattern", ["*", "*77*", "{big}*"])
def test_a_cursor_works_on_any_connection_and_proxy(lab, cluster, proxy, pattern):
    cluster.load(numbered(8000) + numbered(5000, b"{big}"))
    expected = {key for node in cluster.primaries for key in node.admin.ok("KEYS", pattern)}
    proxies = [proxy, lab.proxy(cluster)]
    scan = Iteration(None, "MATCH", pattern, "COUNT", 20 if pattern == "*77*" else 200)
    while not scan.done:
        with proxies[scan.calls % 2].client() as scan.client:
            scan.step()
    scan.verify(expected)


def test_scan_sees_the_writes_before_it_in_a_pipeline(client):
    replies = client.pipeline([("SET", "a", 1), ("KEYS", "*"), ("SCAN", 0, "MATCH", "a"), ("DEL", "a")])
    assert replies == ["OK", [b"a"], [b"0", [b"a"]], 1]


def test_a_tag_asks_one_node_and_does_not_walk_its_table(cluster, client):
    cluster.load(numbered(30_000))
    tagged, owner = cluster.load(numbered(50, b"user:{42}:")), cluster.node_of(b"{42}")
    Iteration(client, "MATCH", "user:{42}:*", "COUNT", 100).finish(most_calls=2).verify(tagged)
    assert sorted(client.ok("KEYS", "user:{42}:*")) == sorted(tagged)
    assert cluster.calls("scan") == owner.calls("scan") <= 2 + 3  # A new process gets three probes.


def test_a_sparse_pattern_takes_few_calls_with_a_bounded_count(lab, cluster):
    cluster.load(numbered(30_000))
    rare = cluster.load(numbered(10, b"rare:"))
    client = lab.proxy(cluster, {"scan": {"max_node_count": 500, "call_time": "1s"}}).client()
    Iteration(client, "MATCH", "rare:*").finish(most_calls=10).verify(rare)
    assert 30_000 / 520 <= cluster.calls("scan") <= 200


def test_keys_never_sends_keys_to_a_node(cluster, client):
    keys = cluster.load(numbered(30_000) + ODD_KEYS)
    assert sorted(client.ok("KEYS", "*")) == sorted(keys)
    assert client("KEYS", "") == [b""]
    assert cluster.calls("keys") == 0


def test_keys_is_bounded_by_the_output_limit(lab, cluster):
    cluster.load(numbered(3000, b"x" * 1000))
    client = lab.proxy(cluster, {"limits": {"output_buffer": "1mb"}}).client()
    assert "SCAN" in client.error("KEYS", "*")
    assert len(client.ok("KEYS", "*x1?")) == 10


@pytest.mark.threads
def test_clients_may_leave_in_mid_call(cluster, proxy):
    keys = cluster.load(numbered(20_000))
    for command in [("SCAN", 0, "MATCH", "none*"), ("KEYS", "*"), ("SCAN", 0, "MATCH", "{t}*")] * 10:
        with proxy.client() as leaving:
            leaving.send(*command)
    Iteration(proxy.client(), "COUNT", 1000).finish().verify(keys)


@pytest.mark.parametrize("heavy", ["a node", "a tag", "a tag in a part"])
def test_progress_rises_and_is_near_the_truth(lab, cluster, heavy):
    more = [key for key in numbered(30_000, b"more:") if cluster.node_of(key) is cluster.primaries[1]]
    keys = cluster.load(numbered(6000) + (more if heavy == "a node" else numbered(6000, b"{b}")))
    client, cursor = lab.proxy(cluster).client(), b"0"
    if heavy == "a tag in a part":
        keys = {key for key in keys if slot_of(key) < SLOTS // 2}
        cursor = client.ok("PROXY", "SCAN", "SPLIT", 2)[0]
    scan, last = Iteration(client, "COUNT", 300, cursor=cursor), 0
    while not scan.done:
        percent = float(client.ok("PROXY", "SCAN", "PROGRESS", scan.cursor))
        assert percent >= last and abs(percent - 100 * len(scan.seen) / len(keys)) < 4
        last = percent
        scan.step()


def test_progress_counts_the_slots_again_after_a_failure(lab):
    cluster = lab.cluster(1)
    cluster.load(numbered(1000, b"{b}") + numbered(1000))
    lab.fake_node(cluster).on("CLUSTER COUNTKEYSINSLOT", b"-BUSY\r\n", times=1)
    client = lab.proxy(cluster).client()
    cursor = int(client.ok("PROXY", "SCAN", "SPLIT", 256)[51]) + (48 << 33)  # Slot 3312, just past {b}.
    assert client.ok("PROXY", "SCAN", "PROGRESS", cursor) == b"75.00"
    wait_for(lambda: float(client.ok("PROXY", "SCAN", "PROGRESS", cursor)) > 95, "the slots to be counted")


def test_scan_0_on_an_empty_cluster_reads_each_topology_once(lab):
    cluster = lab.cluster()
    client = lab.proxy(cluster, {"cluster": {"refresh_interval": "1h"}}).client()
    client.ok("SCAN", 0)
    before = cluster.calls("cluster|nodes")
    assert client.ok("SCAN", 0) == [b"0", []]
    assert cluster.calls("cluster|nodes") - before == 3


def test_scan_0_reads_the_topology_again_only_after_a_change(lab):
    cluster = lab.cluster()
    keys = cluster.load(numbered(3000))
    client = lab.proxy(cluster, {"cluster": {"refresh_interval": "1h"}}).client()
    first = client.ok("SCAN", 0)
    infos = min(node.calls("info") for node in cluster.primaries)
    views = cluster.calls("cluster|nodes")

    def is_surveyed_again():  # Each look at the counts is one INFO itself.
        nonlocal infos
        infos += 1
        assert client.ok("SCAN", 0) == first
        return min(node.calls("info") for node in cluster.primaries) > infos + 2

    wait_for(is_surveyed_again, "a look at every node")
    assert cluster.calls("cluster|nodes") == views

    cluster.move_all(cluster.slots(cluster.primaries[0])[:50], cluster.primaries[1])
    scan = Iteration(client, "COUNT", 100).until(2000)
    scan.client = lab.proxy(cluster).client()
    scan.finish().verify(keys)


def slow_keys(lab, scan={}):
    """A proxy on which KEYS takes a step for each few of 3000 keys, until the event is set."""
    cluster, hurry = lab.cluster(1), threading.Event()
    keys, node = cluster.load(numbered(3000)), lab.fake_node(cluster)
    node.on("SCAN", lambda peer: (hurry.wait(0.1), peer.forward())[1])
    return lab.proxy(cluster, {"scan": {"max_node_count": 5, **scan}}), node, keys, hurry


def test_keys_has_a_time_limit(lab):
    proxy, _, keys, hurry = slow_keys(lab, {"keys_timeout": "300ms"})
    client = proxy.client()
    assert "keys_timeout" in client.error("KEYS", "*")
    hurry.set()
    proxy.reload({"scan": {"keys_timeout": "1m"}})

    def listed():
        reply = client("KEYS", "*")
        return None if "keys_timeout" in reply else set(reply)

    assert wait_for(listed, "the new limit") == keys


@pytest.mark.parametrize(
    "commands",
    [
        [("KEYS", "*")],
        [("KEYS", "*")] * 500,
        [("CLIENT", "REPLY", "OFF"), ("KEYS", "*")],
        [("KEYS", "*"), ("ECHO", "x" * 1_100_000)],
    ],
    ids=["alone", "many", "silent", "before much input"],
)
def test_keys_stops_when_its_client_leaves(lab, commands):
    proxy, node, _, _ = slow_keys(lab)
    with proxy.client() as leaving:
        leaving.write(b"".join(map(encode, [*commands, ("SET", "after", 1)])))
    wait_for(lambda: node.received("SET"), "the command after KEYS")
    assert len(node.received("SCAN")) < 100


def test_keys_answers_a_client_that_has_closed_its_own_half(lab):
    proxy, _, keys, hurry = slow_keys(lab)
    client = proxy.client()
    client.write(encode(["PING"]) + encode(["KEYS", "*"]) + encode(["PING"]))
    client.socket.shutdown(socket.SHUT_WR)
    assert client.read() == "PONG" and client.stream.peek(1) == b"*"
    hurry.set()
    assert set(client.read()) == keys and client.read() == "PONG"


def test_a_new_proxy_explains_a_cursor(lab, cluster, client):
    cluster.load(numbered(3000))
    scan = Iteration(client, "COUNT", 100).until(1500)
    fields = explain(lab.proxy(cluster).client(), scan.cursor)
    assert (fields["version"], fields["kind"], fields["node-index"]) == (1, b"node", 1)
    assert 45 < float(fields["progress"]) < 60
    node = next(node for node in cluster.primaries if node.address.encode() == fields["node-address"])
    _, direct = node.admin.ok("SCAN", fields["node-cursor"], "COUNT", 100)
    assert direct == client.ok("SCAN", scan.cursor, "COUNT", 100)[1]


@pytest.mark.parametrize("parts", [2, 8, 256])
def test_the_parts_of_a_split_share_the_keys(cluster, client, parts):
    edges = [key_in_slot(0), key_in_slot(SLOTS - 1)]
    keys = cluster.load(numbered(5000) + numbered(10_000, b"{big}") + edges)
    cursors = client.ok("PROXY", "SCAN", "SPLIT", parts)
    assert len(set(cursors)) == parts and b"0" not in cursors
    shares = [set() for _ in cursors]
    for key in keys:
        shares[slot_of(key) * parts // SLOTS].add(key)
    for cursor, share in zip(cursors, shares):
        Iteration(client, "COUNT", 200, cursor=cursor).finish().verify(share)


def test_a_split_honours_a_tag(cluster, client):
    cluster.load(numbered(1000))
    tagged = cluster.load(numbered(30, b"{t}"))
    cursors = client.ok("PROXY", "SCAN", "SPLIT", 4)
    parts = [Iteration(client, "MATCH", "{t}*", cursor=cursor).finish() for cursor in cursors]
    assert sorted(key for part in parts for key in part.seen.elements()) == sorted(tagged)


@pytest.mark.parametrize(
    "words", ["", "SPLIT", "SPLIT 1", "SPLIT 3", "SPLIT 512", "SPLIT x", "PROGRESS 5", "EXPLAIN x", "WHAT 0"]
)
def test_proxy_scan_refuses_bad_arguments(client, words):
    assert client.error("PROXY", "SCAN", *words.split()).startswith("ERR")


@pytest.mark.parametrize("denied", [None, "cluster|getkeysinslot", "type"])
def test_the_proxys_rights_serve_only_clients_that_may_scan(lab, denied):
    cluster = lab.cluster()
    keys = cluster.load(numbered(50, b"{t}"))
    rights = [f"+{right}" for right in PROXY_RIGHTS if right != denied]
    cluster.everywhere("ACL", "SETUSER", "proxy", "on", ">p", "%R~*", *rights)
    cluster.everywhere("ACL", "SETUSER", "lister", "on", ">p", "+scan")
    cluster.everywhere("ACL", "SETUSER", "reader", "on", ">p", "~*", "+get")
    client = lab.proxy(cluster, {"cluster": {"user": "proxy", "password": "p"}}).client()
    client.ok("AUTH", "lister", "p")
    part = client.ok("PROXY", "SCAN", "SPLIT", 2)[slot_of("{t}") * 2 // SLOTS]
    ways = [(b"0", "*"), (b"0", "{t}*"), (part, "*")]
    for cursor, pattern in ways:
        Iteration(client, "MATCH", pattern, cursor=cursor).finish().verify(keys)
    client.ok("AUTH", "reader", "p")
    for cursor, pattern in ways + [(b"0", "{t}1")]:
        assert client.error("SCAN", cursor, "MATCH", pattern).startswith("NOPERM")
    assert client.error("KEYS", "*").startswith("NOPERM")


def test_nodes_are_searched_at_once_but_never_for_a_later_iteration(lab, cluster):
    cluster.load(numbered(30_000))
    rare = cluster.load(numbered(5, b"rare:"))
    client = lab.proxy(cluster, {"scan": {"max_node_count": 500, "call_time": 0}}).client()
    first = Iteration(client, "MATCH", "rare:*")
    for _ in range(18):
        first.step()
    assert explain(client, first.cursor)["node-index"] == 0
    assert min(node.calls("scan") for node in cluster.primaries) >= 4

    late = cluster.load(numbered(30, b"rare:late:"))
    Iteration(client, "MATCH", "rare:*").finish().verify(rare | late)
    assert rare <= first.finish().seen.keys() and first.repeats == 0


def test_a_sparse_scan_takes_short_steps_beside_other_requests(lab):
    cluster = lab.cluster(1)
    cluster.load(numbered(40_000))
    node = lab.fake_node(cluster)
    client = lab.proxy(cluster).client()

    def steps(options, *company):
        before, cursor = len(node.received("SCAN")), 0
        while cursor != b"0":
            cursor = client.pipeline([*company, ("SCAN", cursor, *options.split())])[-1][0]
        return [int(words[words.index(b"COUNT") + 1]) for words in node.received("SCAN")[before:]]

    assert 500 < median(steps("MATCH nothing*")) <= 4000
    for search in ("MATCH nothing*", "MATCH nothing* COUNT 3000", "TYPE list COUNT 3000"):
        assert median(steps(search, ("GET", "a"))) <= 400, search
    assert max(steps("COUNT 3000", ("GET", "a"))) > 2000


def test_another_clients_listing_does_not_lengthen_the_steps_of_a_search(lab):
    cluster = lab.cluster(1)
    cluster.load(numbered(20_000))
    node = lab.fake_node(cluster)
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}})
    searcher, lister = proxy.client(), proxy.client()
    lister.ok("SCAN", 0)
    before, gate = len(node.received("SCAN")), threading.Event()
    node.on("SCAN", lambda peer: (gate.wait(30), peer.forward())[1])
    searcher.write(encode(("GET", "a")) + encode(("SCAN", 0, "MATCH", "nothing*", "COUNT", 15_000)))
    wait_for(lambda: len(node.received("SCAN")) > before, "the search to begin")
    lister.send("SCAN", 0, "COUNT", 4000)
    proxy.client().ok("PING")
    gate.set()
    assert searcher.read() is None and searcher.read()[1] == []
    steps = [int(words[words.index(b"COUNT") + 1]) for words in node.received("SCAN") if b"nothing*" in words]
    assert median(steps) <= 400


def test_a_large_page_is_read_ahead_but_never_for_a_later_iteration(lab):
    cluster = lab.cluster(1)
    node, keys = cluster.primaries[0], cluster.load(numbered(10_000))
    client = lab.proxy(cluster).client()
    Iteration(client, "COUNT", 1000).step().step()
    wait_for(lambda: node.calls("scan") > 2, "the third page to be read")
    gone = set(numbered(5000))
    cluster.run(("DEL", key) for key in gone)
    Iteration(client, "COUNT", 1000).finish().verify(keys - gone)
