"""Each job, while slots move and nodes are down."""

import json
import re
import signal
import threading

import pytest

from harness import key_in_slot, numbered, slot_of, wait_for
from scan_tool import ODD_KEYS, TIMEOUT, Run, keys_of, keys_of_csv, listed, middleman, resume_flag, rows_of
from scan_tool import scan, unescaped

NOTICE = "keys may repeat"
DETAILS = ["--columns", "key,type,ttl,size,length,slot,node", "--format", "json"]
FILTERS = ["--no-ttl", "--min-size", 10]
PATIENT = {"cluster-node-timeout": 60_000}

# More than a pipe holds, so a run whose output is not read stops in the first node.
KEYS = [*ODD_KEYS, *numbered(4000, b"\xff\0" * 8)]


def test_lists_are_whole_through_a_reshard_a_restart_and_an_interruption(lab):
    cluster = lab.cluster(options=PATIENT)
    keys = cluster.load(KEYS)
    cluster.run(("SET", key, "v", "EX", 1000) for key in numbered(100, b"brief:"))
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "500ms"}})
    arguments = [*DETAILS, *FILTERS, "--count", 100, "--rate", 100_000]
    repeating, interrupted = (Run(lab, proxy, *arguments) for _ in range(2))
    unique, parallel = (Run(lab, proxy, *arguments, "--unique", "--parallel", n) for n in (1, 3))
    bounded = [*arguments, "--unique-memory", "1mb", "--format"]
    text, table, cut_text = (Run(lab, proxy, *bounded, name) for name in ("text", "csv", "text"))

    for slot in map(slot_of, ODD_KEYS[:3]):
        cluster.move(slot, cluster.other_than(cluster.owner[slot]))
    cluster.everywhere("SAVE")
    for node in cluster.primaries:
        node.kill()
    unique.read_until_it_retries()
    for node in cluster.primaries:
        node.start()
    cluster.settle()

    assert sorted(unescaped(line.split(b"\t")[0]) for line in text.lines(status=0)) == sorted(keys)
    assert keys_of_csv(b"\n".join(table.lines(status=0))) == sorted(keys)
    assert keys_of(unique.lines(status=0)) == keys_of(parallel.lines(status=0)) == sorted(keys)
    found = keys_of(repeating.lines(status=0))
    assert set(found) == keys and len(found) > len(keys)
    assert NOTICE in repeating.errors() and NOTICE not in unique.errors()

    interrupted.child.send_signal(signal.SIGTERM)
    before = interrupted.lines(status=128 + signal.SIGTERM)
    assert set(keys_of(before + listed(proxy, *arguments, *resume_flag(interrupted.errors())))) == keys

    cut_text.child.send_signal(signal.SIGINT)
    lines = cut_text.lines(status=130) + listed(proxy, *bounded, "text", *resume_flag(cut_text.errors()))
    assert {unescaped(line.split(b"\t")[0]) for line in lines} == keys

    quiet = scan(proxy, *DETAILS)
    nodes = {row["key"]: row["node"] for row in rows_of(quiet.stdout.splitlines())}
    assert all(nodes[key] == cluster.node_of(key).address for key in keys) and not quiet.stderr


def test_the_proxy_tells_of_repeats_that_the_map_of_slots_does_not_show(lab):
    cluster = lab.cluster(1, options=PATIENT)
    cluster.load(KEYS)
    proxy = lab.proxy(cluster)
    client, other = proxy.client(), proxy.client()
    whole, halves = (Run(lab, proxy, *DETAILS, "--count", 100, "--parallel", n) for n in (1, 2))
    cursor = client.ok("SCAN", 0)[0]
    assert client("PROXY", "REPEATS") == 0
    cluster.restart(cluster.primaries[0])
    client.ok("SCAN", cursor, "COUNT", 10_000)
    assert (client("PROXY", "REPEATS"), other("PROXY", "REPEATS")) == (1, 0)
    assert len(whole.lines(status=0)) > len(KEYS) and NOTICE in whole.errors()
    assert len(halves.lines(status=0)) == len(KEYS) or NOTICE in halves.errors()


def test_unlink_is_exact_through_a_reshard_and_an_outage(lab):
    cluster = lab.cluster(options=PATIENT)
    source, target = cluster.primaries[:2]
    crowded = [b"tmp:" + key_in_slot(slot) + key for slot in (1, 2) for key in [*ODD_KEYS, *numbered(40)]]
    doomed = cluster.load([*crowded, *numbered(500, b"tmp:\0")])
    kept = cluster.load(numbered(100, b"keep:")) | {key + b"ttl" for key in crowded}
    cluster.run(("SET", key + b"ttl", "v", "EX", 1000) for key in crowded)
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "500ms"}})

    between, changed = middleman(lab, proxy), threading.Event()
    between.on("EVAL", lambda peer: changed.wait(TIMEOUT) and peer.forward())
    arguments = ["--match", "tmp:*", *FILTERS, "--unlink", "--yes", "--format", "json", "--count", 20]
    run = Run(lab, between, *arguments, "--parallel", 2, "--rate", 100_000, first_bytes=0)
    before_count = middleman(lab, proxy)
    before_count.on("MEMORY", lambda peer: changed.wait(TIMEOUT) and peer.forward())
    arguments = ["--match", "tmp:*ttl", "--min-size", 10, "--unlink", "--dry-run", "--unique", "--count", 20]
    dry_run = Run(lab, before_count, *arguments, first_bytes=0)
    wait_for(lambda: between.received("EVAL") and before_count.received("MEMORY"), "the first batches")
    cluster.move(1, target)
    cluster.open_move(2, target)
    cluster.move_keys(2, target, 40)
    source.admin.ok("SAVE")
    source.kill()
    changed.set()
    run.read_until_it_retries()
    source.start()

    assert dry_run.lines(status=0) == [b"would unlink %d keys" % len(crowded)]
    count = json.loads(run.lines(status=0)[0])
    assert count["unlinked"] <= len(doomed) <= count["unlinked"] + count["in_doubt"]
    assert set(proxy.client().ok("KEYS", "*")) == kept


def test_a_key_that_a_replica_lacks_is_not_taken_for_vanished(lab):
    cluster = lab.cluster(1, replicas=True, options=PATIENT)
    keys, primary = sorted(ODD_KEYS), cluster.primaries[0]
    proxy = lab.proxy(cluster, {"cluster": {"replica_reads": True, "timeout": "60s"}})
    cluster.replica[primary].admin.ok("CLIENT", "PAUSE", 600_000, "WRITE")  # which holds up replication
    primary.admin.pipeline([("SET", key, "v") for key in keys])
    client = proxy.client()
    wait_for(lambda: client("EXISTS", keys[0]) == 0, "the replica to be read")
    between = middleman(lab, proxy)
    between.on("TYPE", b"", times=1, close=True)
    assert keys_of(listed(between, "--unique", *DETAILS)) == keys
    assert listed(proxy, "--match", "*", *FILTERS, "--unlink", "--yes") == [b"unlinked %d keys" % len(keys)]


def left_out(message):
    ranges = re.findall(r"node (\S+) is unreachable, so these slots were left out: ([\d -]+)\n", message)
    spans = {node: [span.split("-") for span in spans.split()] for node, spans in ranges}
    return {node: [n for s in spans[node] for n in range(int(s[0]), int(s[-1]) + 1)] for node in spans}


@pytest.mark.parametrize("is_marked", [True, False], ids=["marked", "frozen"])
def test_unreachable_shards_are_left_out_and_can_be_resumed(lab, is_marked):
    options = {"cluster-require-full-coverage": "no"} | ({} if is_marked else PATIENT)
    cluster = lab.cluster(options=options)
    keys, (first, lost, last) = cluster.load(KEYS), cluster.primaries
    cluster.move(slot_of(min(key for key in keys if cluster.node_of(key) is first)), lost)
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "10s" if is_marked else "2s"}})
    live = {key for key in keys if cluster.node_of(key) is not lost}
    arguments = ["--skip-unreachable", "--unique", *DETAILS, *FILTERS]
    resharded = Run(lab, proxy, *arguments)
    cluster.move(slot_of(max(key for key in live if cluster.node_of(key) is last)), first)
    assert keys_of(resharded.lines(status=0)) == sorted(keys)

    lost.freeze()
    if is_marked:
        wait_for(lambda: b" failed " in proxy.client().ok("PROXY", "NODES"), "the node to be marked")
    done = scan(proxy, *arguments, "--parallel", 3, status=1)
    assert keys_of(done.stdout.splitlines()) == sorted(live)
    assert left_out(done.stderr.decode()) == {lost.address: cluster.slots(lost)}
    run = Run(lab, proxy, *arguments)
    run.child.send_signal(signal.SIGINT)
    before = run.lines(status=130)
    tag = cluster.key_on(last).decode()
    assert listed(proxy, "--skip-unreachable", "--match", f"{tag}*") == []

    lost.thaw()
    cluster.settle()
    wait_for(lambda: b" failed " not in proxy.client().ok("PROXY", "NODES"), "the node to be back")
    rest = listed(proxy, "--format", "json", *resume_flag(done.stderr.decode()))
    assert keys_of(rest) == sorted(keys - live)
    assert set(keys_of(before + listed(proxy, *arguments, *resume_flag(run.errors())))) == keys


def test_a_dead_shard_is_left_out_where_the_whole_cluster_is_down(lab):
    cluster = lab.cluster()
    keys, proxy, lost = cluster.load(numbered(3000)), lab.proxy(cluster), cluster.primaries[0]
    cursor = proxy.client().ok("SCAN", 0)[0].decode()
    lost.kill()
    wait_for(lambda: not any(node.is_serving() for node in cluster.primaries[1:]), "the cluster to be down")
    wait_for(lambda: b" failed " in proxy.client().ok("PROXY", "NODES"), "the node to be marked")
    done = scan(proxy, "--skip-unreachable", "--cursor", cursor, status=1)
    assert set(done.stdout.split()) == {key for key in keys if cluster.node_of(key) is not lost}
    assert left_out(done.stderr.decode()) == {lost.address: cluster.slots(lost)}


@pytest.mark.any_server
@pytest.mark.parametrize("question", ["PTTL", "EVAL"])
@pytest.mark.parametrize("fate, retry", [(b"is unreachable", "5m"), (b"was lost before it answered", 0)])
def test_keys_whose_node_is_lost_after_their_scan_are_left_out(lab, proxy, cluster, question, fate, retry):
    keys = cluster.load(numbered(60, b"tmp:"))
    between, lost = middleman(lab, proxy), cluster.primaries[1]
    error = b"-ERR node %s %s (refused); the command was not run\r\n" % (lost.address.encode(), fate)

    def refuse_on_lost(peer):
        key = peer.command[3 if question == "EVAL" else 1]
        return error if cluster.node_of(key) is lost else peer.forward()

    between.on(question, refuse_on_lost)
    arguments = ["--match", "tmp:*", "--no-ttl", "--unlink", "--yes", "--skip-unreachable"]
    done = scan(between, *arguments, "--retry-for", retry, status=1)
    left = sorted(key for key in keys if cluster.node_of(key) is lost)
    assert listed(proxy) == left and done.stdout == b"unlinked %d keys\n" % (60 - len(left))
    assert listed(proxy, *arguments, *resume_flag(done.stderr.decode())) == [b"unlinked %d keys" % len(left)]


def test_one_lost_link_is_no_reason_to_leave_a_shard_out(lab):
    cluster = lab.cluster(options=PATIENT)
    cluster.load(numbered(600, b"tmp:"))
    proxy, node = lab.proxy(cluster), cluster.primaries[0]
    node.admin.ok("CLIENT", "PAUSE", 60_000, "WRITE")
    run = Run(lab, proxy, "--match", "tmp:*", "--unlink", "--yes", "--skip-unreachable", first_bytes=0)
    held = wait_for(lambda: re.search(rb"(?m)^id=(\d+) .* flags=b", node.admin.ok("CLIENT", "LIST")))
    node.admin.pipeline([("CLIENT", "KILL", "ID", held[1]), ("CLIENT", "UNPAUSE")])
    run.lines(status=0)
    assert proxy.client()("DBSIZE") == 0
