"""SCAN's promise while the cluster changes. tests/model tries far more histories, on simulated nodes."""

import itertools
import os
import random
import subprocess

import pytest

from harness import HOST, SLOTS, Iteration, key_in_slot, numbered, slot_of, wait_for

KEYS = numbered(9000)


class Scene:
    """An iteration that is half way: done with the node `behind`, inside `current`, not yet at `ahead`."""

    def __init__(self, lab, replicas=False, settings={}):
        self.cluster = lab.cluster(replicas=replicas)
        self.cluster.load(KEYS)
        self.proxy = lab.proxy(self.cluster, settings)
        self.scan = Iteration(self.proxy.client(), "COUNT", 100).until(len(KEYS) // 2)
        in_order = sorted(self.cluster.primaries, key=lambda node: len(self.unseen(node)))
        self.behind, self.current, self.ahead = in_order

    def unseen(self, node):
        return [key for key in KEYS if self.cluster.node_of(key) is node and key not in self.scan.seen]

    def unseen_slots(self, node, count):
        return random.Random(1).sample(sorted({slot_of(key) for key in self.unseen(node)}), count)

    def finish(self, most_repeats):
        self.scan.finish(patient=True).verify(KEYS, most_repeats / len(KEYS))


def keys_in(slots):
    return sum(slot_of(key) in slots for key in KEYS)


DIRECTIONS = list(itertools.permutations(["behind", "current", "ahead"], 2))


@pytest.mark.parametrize("giver, taker", DIRECTIONS)
def test_a_reshard_repeats_no_more_than_it_moved(lab, giver, taker):
    scene = Scene(lab)
    giver, taker = getattr(scene, giver), getattr(scene, taker)
    slots = [slot for slot in map(slot_of, KEYS[:100]) if scene.cluster.owner[slot] is giver]
    scene.cluster.move_all(slots, taker)
    scene.finish(keys_in(slots))
    Iteration(scene.proxy.client(), "COUNT", 500).finish().verify(KEYS)


def atomic_scene(lab):
    scene = Scene(lab)
    if scene.current.version < ((9, 0) if scene.current.is_valkey else (8, 4)):
        pytest.skip("these servers cannot move slots atomically")
    return scene


@pytest.mark.parametrize("giver, taker", DIRECTIONS)
def test_an_atomic_reshard_repeats_no_more_than_it_moved(lab, giver, taker):
    scene = atomic_scene(lab)
    slots = scene.cluster.slots(getattr(scene, giver))[:300]
    scene.cluster.move_atomically(slots[0], slots[-1], getattr(scene, taker))
    scene.finish(keys_in(set(slots)))


@pytest.mark.parametrize("atomically", [False, True], ids=["without a trace", "atomically"])
def test_slots_leave_and_come_back_without_migrate(lab, atomically):
    scene = atomic_scene(lab) if atomically else Scene(lab)
    cluster = scene.cluster

    def move(slots, target):
        if atomically:
            cluster.move_atomically(slots[0], slots[-1], target)
        else:
            cluster.move_without_trace(slots, target)

    slots = cluster.slots(scene.current)[-2500:-2000]
    move(slots, scene.behind)
    scene.scan.until(len(KEYS) * 0.58)
    move(slots, scene.current)
    move(cluster.slots(scene.ahead)[:10], scene.current)
    scene.finish(len(KEYS) / 3)


def test_a_finished_shard_fails_over(lab):
    scene = Scene(lab, replicas=True)
    scene.cluster.fail_over(scene.behind)
    scene.finish(0)


def test_a_shard_that_is_not_begun_fails_over(lab):
    scene = Scene(lab, replicas=True)
    scene.cluster.fail_over(scene.ahead)
    scene.finish(0)


@pytest.mark.parametrize("small_slot_keys", [0, 4096])
def test_a_repair_goes_on_over_two_proxies(lab, small_slot_keys):
    cluster = lab.cluster(1)
    giver, taker = cluster.primaries[0], cluster.grow()
    tagged = cluster.load(numbered(1000, b"{big}"))
    keys = cluster.load(KEYS) | tagged
    clients = [lab.proxy(cluster, {"scan": {"small_slot_keys": small_slot_keys}}).client() for _ in range(2)]
    scan, slots = Iteration(None, "COUNT", 30), {slot_of(key) for key in [b"big", *KEYS[:40]]}
    for scan.client in itertools.cycle(clients):
        if scan.step().done:
            break
        if scan.calls == 200:
            cluster.move_all(slots, taker)
    assert cluster.owner[slot_of("big")] is not giver
    scan.verify(keys, (len(tagged) + keys_in(slots)) / len(keys))


def is_in_repair(scan):
    return int(scan.cursor) >> 50 == 7


@pytest.mark.parametrize("then", ["the move ends", "a new proxy goes on"])
def test_a_repair_changes_proxy_at_a_slot_that_is_half_moved(lab, then):
    cluster = lab.cluster()
    first, _, last = sorted(cluster.primaries, key=lambda node: node.id)
    tags = [key_in_slot(slot) for slot in cluster.slots(last)[:3]]
    size = 2000 if then == "the move ends" else 6000
    keys = cluster.load(KEYS + [key for tag in tags for key in numbered(size, tag)])
    for tag in tags:
        cluster.open_move(slot_of(tag), first)
        cluster.move_keys(slot_of(tag), first, size - 2)
    clients = [lab.proxy(cluster).client() for _ in range(2)]
    scan = Iteration(None, "COUNT", 100)
    while len(scan.seen) < len(KEYS) + 200:
        clients.reverse()
        scan.client = clients[0]
        scan.step()
    assert is_in_repair(scan)
    if then == "the move ends":
        for tag in tags:
            cluster.close_move(slot_of(tag), first)
    scan.client = clients[1] if then == "the move ends" else lab.proxy(cluster).client()
    scan.finish().verify(keys)


def test_a_node_gives_an_empty_slot_and_takes_others_before_its_turn(lab):
    scene = Scene(lab)
    cluster, used = scene.cluster, set(map(slot_of, KEYS))
    cluster.move(next(slot for slot in cluster.slots(scene.ahead) if slot not in used), scene.behind)
    scene.behind.admin.ok("CLUSTER", "BUMPEPOCH")
    cluster.await_epochs()
    cluster.move_all([slot for slot in cluster.slots(scene.behind) if slot in used][:5], scene.ahead)
    scene.finish(0)


def test_an_export_long_before_does_not_count_against_a_node(lab):
    scene = atomic_scene(lab)
    cluster, client, node = scene.cluster, scene.scan.client, scene.current
    cluster.move_atomically(*cluster.slots(node)[:2], scene.ahead)
    began = node.admin.ok("TIME")[0]
    wait_for(lambda: client.ok("SCAN", 0) and int(node.admin.ok("TIME")[0]) > int(began) + 3, "some seconds")
    scene.scan = Iteration(client, "COUNT", 100).until(len(KEYS) // 2)
    slots = cluster.slots(scene.behind)[:100]
    cluster.move_atomically(slots[0], slots[-1], node)
    scene.finish(0)


@pytest.mark.parametrize("departure, pattern", [("DUMP", "{big}*"), ("MIGRATE", "{big}*"), ("MIGRATE", "*")])
def test_a_walk_ends_though_keys_come_and_go_at_every_few_steps(lab, departure, pattern):
    cluster = lab.cluster(2)
    home, steps = cluster.node_of("{big}"), itertools.count()
    other, tagged = cluster.other_than(home), cluster.load(numbered(5000, b"{big}"))
    guest = cluster.key_on(other)
    cluster.load([guest])
    fake = lab.fake_node(cluster, home)
    client = lab.proxy(cluster, {"scan": {"max_node_count": 100}}).client()

    def stir(peer):
        if next(steps) % 3 == 0:
            for node in (home, other):
                node.admin.ok("CLUSTER", "SETSLOT", slot_of(guest), "STABLE")
            home.admin.ok("CLUSTER", "SETSLOT", slot_of(guest), "IMPORTING", other.id)
            payload = other.admin.ok("DUMP", guest)
            home.admin.ok("RESTORE-ASKING", guest, 0, payload, "REPLACE")
            words = ["{big}1"] if departure == "DUMP" else [HOST, other.port, "{big}none", 0, 1]
            home.admin.ok(departure, *words)
        return peer.forward()

    fake.on("SCAN", stir)
    scan = Iteration(client, "MATCH", pattern, "COUNT", 1000)
    scan.finish(most_calls=10 if departure == "DUMP" else 200)
    assert tagged <= scan.seen.keys() and scan.repeats <= (len(tagged) + 10 if pattern == "*" else 0)
    assert len(fake.received("SCAN")) < 1000


def test_a_slot_that_is_repaired_whole_keeps_to_the_output_limit(lab):
    cluster = lab.cluster(2)
    keys = cluster.load(numbered(200, b"{t}" + b"x" * 1500))
    cluster.open_move(slot_of("t"), cluster.other_than(cluster.node_of("t")))
    if cluster.primaries[0].version < (7, 4):
        pytest.skip("a flat node lists a small slot at once")
    client = lab.proxy(cluster, {"limits": {"output_buffer": "64kb"}}).client()
    Iteration(client, "COUNT", 1).finish().verify(keys)


def test_others_begin_scans_all_through_a_reshard(lab):
    scene = Scene(lab)
    slots, other = scene.cluster.slots(scene.ahead)[:80], scene.proxy.client()
    for slot in slots:
        scene.cluster.move(slot, scene.behind)
        Iteration(other).step().step()
    scene.finish(keys_in(slots))


@pytest.mark.parametrize("traffic", ["arrives", "arrives after a reset", "comes and goes"])
def test_a_tag_that_stays_is_listed_once_whatever_else_moves(lab, traffic):
    cluster = lab.cluster(2)
    home = cluster.node_of("{big}")
    other = cluster.other_than(home)
    tagged = cluster.load(numbered(5000, b"{big}"))
    cluster.load(KEYS)
    slots = (slot for slot in map(slot_of, KEYS) if cluster.owner[slot] is other)
    clients = itertools.cycle([lab.proxy(cluster).client() for _ in range(2)])
    scan = Iteration(next(clients), "MATCH", "{big}*", "COUNT", 300)
    while not scan.step().done:
        scan.client = next(clients)
        if traffic == "arrives after a reset":
            home.admin.ok("CONFIG", "RESETSTAT")
        cluster.move(slot := next(slots), home)
        if traffic == "comes and goes":
            cluster.move(slot, other)
    scan.verify(tagged)


def test_a_mark_that_names_the_owners_replica(lab):
    cluster = lab.cluster(2)
    tagged = cluster.load(numbered(30, b"{t}"))
    keys, source, spare = cluster.load(KEYS) | tagged, cluster.node_of("{t}"), cluster.grow()
    client = lab.proxy(cluster).client()
    cluster.open_move(slot_of("{t}"), spare)
    spare.admin.ok("CLUSTER", "REPLICATE", source.id)
    wait_for(lambda: b"slave" in source.admin("CLUSTER", "NODES"), "the news")
    Iteration(client, "COUNT", 100).finish(most_calls=200).verify(keys)
    Iteration(client, "MATCH", "{t}*").finish(most_calls=10).verify(tagged)
    assert sorted(client.ok("KEYS", "*")) == sorted(keys)


def test_slots_that_stay_half_moved(lab):
    scene = Scene(lab)
    for slot in scene.unseen_slots(scene.ahead, 20):
        scene.cluster.open_move(slot, scene.behind)
        scene.cluster.move_keys(slot, scene.behind, 1)
    scene.finish(40)
    Iteration(scene.proxy.client(), "COUNT", 500).finish().verify(KEYS)
    assert sorted(scene.proxy.client().ok("KEYS", "*")) == sorted(KEYS)


def test_every_stage_of_a_move_can_last(lab):
    cluster = lab.cluster()
    keys, slot = cluster.load(numbered(20, b"{t}")), slot_of("{t}")
    source = cluster.owner[slot]
    target = cluster.other_than(source)
    client = lab.proxy(cluster).client()
    for stage in [
        lambda: source.admin.ok("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id),
        lambda: target.admin.ok("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id),
        lambda: cluster.move_keys(slot, target, 10),
        lambda: source.admin.ok("CLUSTER", "SETSLOT", slot, "STABLE"),
        lambda: source.admin.ok("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id),
        lambda: cluster.move_keys(slot, target, 10),
        lambda: source.admin.ok("CLUSTER", "SETSLOT", slot, "NODE", target.id),
        lambda: target.admin.ok("CLUSTER", "SETSLOT", slot, "NODE", target.id),
    ]:
        stage()
        for pattern in ("*", "{t}*"):
            Iteration(client, "MATCH", pattern).finish().verify(keys)


@pytest.mark.parametrize("reset_counters", [False, True])
def test_slots_that_leave_and_come_back(lab, reset_counters):
    scene = Scene(lab)
    slots = scene.unseen_slots(scene.ahead, 10)
    remaining = set(scene.unseen(scene.ahead))
    scene.cluster.move_all(slots, scene.behind)
    while len(remaining & scene.scan.seen.keys()) < len(remaining) / 2:
        scene.scan.step()
    scene.cluster.move_all(slots, scene.ahead)
    if reset_counters:
        scene.cluster.everywhere("CONFIG", "RESETSTAT")
    scene.finish(len(KEYS))


def test_a_move_just_before_the_last_page(lab):
    scene = Scene(lab)
    scene.scan.until(len(KEYS) - 220)
    scene.cluster.move_all(scene.unseen_slots(scene.ahead, 10), scene.behind)
    scene.finish(40)


def test_a_node_joins_and_its_slots_stay_half_moved(lab):
    scene = Scene(lab)
    newcomer = scene.cluster.grow()
    first, *others = scene.unseen_slots(scene.ahead, 10)
    scene.cluster.open_move(first, newcomer)
    scene.cluster.move_keys(first, newcomer, 1)
    scene.cluster.move_all(others, newcomer)
    scene.finish(40)


def test_a_node_leaves(lab):
    cluster = lab.cluster(2)
    keys = cluster.load(KEYS)
    leaver = cluster.grow()
    slots = sorted({slot_of(key) for key in KEYS[:10]})
    cluster.move_all(slots, leaver)
    scan = Iteration(lab.proxy(cluster).client(), "COUNT", 1).step()
    cluster.move_all(slots, cluster.primaries[0])
    cluster.remove(leaver)
    scan.options = ("COUNT", 100)
    scan.finish().verify(keys, repeats=0.6)


@pytest.mark.parametrize("fault", ["planned", "kill", "freeze"])
def test_one_call_waits_out_a_failover(lab, fault):
    scene = Scene(lab, replicas=True, settings={"cluster": {"timeout": "30s"}})
    if fault == "planned":
        scene.cluster.fail_over(scene.current)
    else:
        getattr(scene.current, fault)()
    scene.scan.finish().verify(KEYS, repeats=0.35)


@pytest.mark.parametrize("end", ["source", "target"])
def test_one_end_of_an_open_migration_fails_over(lab, end):
    """Redis 7.0 does not replicate the marks, so the new primary knows nothing of the migration."""
    scene = Scene(lab, replicas=True)
    slots = scene.unseen_slots(scene.ahead, 10)
    for slot in slots:
        scene.cluster.open_move(slot, scene.behind)
        scene.cluster.move_keys(slot, scene.behind, 1)
    primary = scene.ahead if end == "source" else scene.behind
    # Not cluster.fail_over, which waits for agreement: an importer ignores gossip about its open slots.
    scene.cluster.replica[primary].admin.ok("CLUSTER", "FAILOVER")
    wait_for(lambda: not primary.is_primary(), "the failover")
    for node in scene.cluster.nodes:
        wait_for(lambda: any(row[0] == primary.id and b"slave" in row[2] for row in node.view()), "the news")
    if end == "target" and not primary.is_valkey and primary.version >= (8, 4):
        scene.proxy.reload({"cluster": {"timeout": "500ms"}})
        assert "has lost its IMPORTING mark" in scene.proxy.client().error("KEYS", "*")
        for slot in slots:
            scene.cluster.replica[primary].admin.ok("CLUSTER", "SETSLOT", slot, "IMPORTING", scene.ahead.id)
    scene.finish(len(KEYS) * 0.35)


def test_a_node_restarts(lab):
    scene = Scene(lab)
    scene.cluster.restart(scene.current)
    figures = []
    while not scene.scan.step(patient=True).done:
        figures.append(float(scene.scan.client.ok("PROXY", "SCAN", "PROGRESS", scene.scan.cursor)))
    scene.scan.verify(KEYS, repeats=0.25)
    assert figures == sorted(set(figures)), "progress keeps rising through the repair"


def test_a_new_proxy_goes_on_after_a_reshard(lab):
    scene = Scene(lab)
    scene.proxy.stop()
    scene.cluster.move_all(scene.unseen_slots(scene.ahead, 10), scene.behind)
    scene.scan.client = lab.proxy(scene.cluster).client()
    scene.finish(len(KEYS) * 0.55)


def test_a_dead_shard_gives_an_error_and_the_cursor_resumes(lab):
    scene = Scene(lab, settings={"cluster": {"timeout": "500ms"}})
    scene.ahead.admin.ok("SAVE")
    scene.ahead.kill()
    while isinstance(reply := scene.scan.client("SCAN", scene.scan.cursor, "COUNT", 100), list):
        scene.scan.take(reply)
        assert not scene.scan.done
    assert scene.ahead.address in reply and "same cursor" in reply
    assert scene.scan.client.error("KEYS", "*").startswith("CLUSTERDOWN")
    scene.ahead.start()
    scene.finish(0)


def test_slots_without_an_owner_do_not_stop_an_iteration(lab):
    cluster = lab.cluster(options={"cluster-require-full-coverage": "no"})
    keys = cluster.load(key for key in KEYS if slot_of(key) >= 100)
    cluster.everywhere("CLUSTER", "DELSLOTS", *range(100))
    Iteration(lab.proxy(cluster).client(), "COUNT", 500).finish().verify(keys)


@pytest.mark.parametrize("what_moves", ["its slot", "other slots"])
def test_a_large_tag_ends_though_moves_do_not(lab, what_moves):
    cluster = lab.cluster(2)
    cluster.load(KEYS)
    tagged, slot = cluster.load(numbered(5000, b"{big}")), slot_of("{big}")
    moving = slot if what_moves == "its slot" else slot_of(KEYS[0])
    scan = Iteration(lab.proxy(cluster).client(), "MATCH", "{big}*", "COUNT", 300)
    while not scan.step().done:
        assert scan.calls < 40
        cluster.move(moving, cluster.other_than(cluster.owner[moving]))
    scan.verify(tagged, repeats=0.3 if what_moves == "its slot" else 0)


def test_an_upgrade_moves_slots_to_a_newer_server(lab):
    """NEWER_SERVER names its binary. Keys cannot migrate the other way."""
    cluster = lab.cluster(4, servers=[None, os.environ.get("NEWER_SERVER")])
    old, new = cluster.primaries[:2]
    tag = cluster.key_on(old)
    tagged = cluster.load(numbered(6000, tag))
    keys = cluster.load(KEYS) | tagged
    client = lab.proxy(cluster).client()
    for slots in [[], [slot for slot in map(slot_of, KEYS[:80]) if cluster.owner[slot] is old]]:
        whole = Iteration(client, "COUNT", 100).until(7000)
        sparse = Iteration(client, "MATCH", "key:*77", "COUNT", 3).until(40)
        narrow = Iteration(client, "MATCH", tag + b"*", "COUNT", 100).until(2000)
        cursors = client.ok("PROXY", "SCAN", "SPLIT", 2)
        parts = [Iteration(client, "COUNT", 100, cursor=cursor).step() for cursor in cursors]
        if slots:
            cluster.move_all(set(slots) - {slot_of(tag)}, new)
            cluster.open_move(slot_of(tag), new)
            cluster.move_keys(slot_of(tag), new, 3000)
        repeats = 0.5 if slots else 0
        whole.finish().verify(keys, repeats)
        sparse.finish().verify([key for key in KEYS if key.endswith(b"77")], repeats)
        narrow.finish().verify(tagged, repeats)
        for number, part in enumerate(parts):
            part.finish().verify([key for key in keys if slot_of(key) * 2 // SLOTS == number], repeats)


@pytest.mark.parametrize("seed", [pytest.param(1, marks=pytest.mark.threads), 2])
def test_seeded_chaos(lab, seed):
    dice = random.Random(seed)
    cluster = lab.cluster(replicas=True)
    tagged = cluster.load(numbered(600, b"{big}"))
    keys = cluster.load(KEYS) | tagged
    proxies = [lab.proxy(cluster, {"scan": {"small_slot_keys": 100}}) for _ in range(2)]
    clients = [proxy.client() for proxy in proxies]
    whole = Iteration(None, "COUNT", 300)
    sparse = Iteration(None, "MATCH", "key:*77", "COUNT", 3)
    tag = Iteration(None, "MATCH", "{big}*", "COUNT", 20)
    parts = [Iteration(None, "COUNT", 150, cursor=c) for c in clients[0].ok("PROXY", "SCAN", "SPLIT", 2)]
    open_moves = {}
    for turn in range(25):
        slot = slot_of("{big}" if dice.random() < 0.4 else dice.choice(KEYS))
        if turn == 12:
            for slot in list(open_moves):
                cluster.close_move(slot, open_moves.pop(slot))
            cluster.fail_over(dice.choice(cluster.primaries))
        elif slot in open_moves:
            cluster.close_move(slot, open_moves.pop(slot))
        else:
            open_moves[slot] = dice.choice([n for n in cluster.primaries if n is not cluster.owner[slot]])
            cluster.open_move(slot, open_moves[slot])
            cluster.move_keys(slot, open_moves[slot], dice.randint(1, 300))
        for scan in [whole, sparse, tag, *parts]:
            scan.client = dice.choice(clients)
            if not scan.done:
                scan.step(patient=True)

    whole.finish().verify(keys, repeats=1.5)
    sparse.finish().verify([key for key in KEYS if key.endswith(b"77")], repeats=1.5)
    tag.finish().verify(tagged, repeats=3)
    assert {key for part in parts for key in part.finish().seen} == keys


@pytest.mark.parametrize("seed", [pytest.param(1, marks=pytest.mark.threads), 2])
def test_every_kind_of_iteration_while_redis_cli_reshards(lab, seed):
    dice = random.Random(seed)
    cluster = lab.cluster()
    moving = [slot for node in cluster.primaries for slot in cluster.slots(node)[:60]]
    tag = key_in_slot(dice.choice(moving))
    tagged = cluster.load(numbered(1500, tag))
    keys = cluster.load(KEYS + [key_in_slot(slot) + b"%d" % n for slot in moving for n in range(7)]) | tagged
    members = set(numbered(1000))
    cluster.run([("SADD", tag + b"set", *members)])
    keys.add(tag + b"set")
    clients = [lab.proxy(cluster, {"scan": {"small_slot_keys": 100}}).client() for _ in range(2)]

    def check_round():
        wanted = {
            Iteration(None, "COUNT", 300): keys,
            Iteration(None, "MATCH", "*77", "COUNT", 5): {key for key in keys if key.endswith(b"77")},
            Iteration(None, "MATCH", tag + b"*", "COUNT", 50): {key for key in keys if key.startswith(tag)},
            Iteration(None, "TYPE", "set"): {tag + b"set"},
            Iteration(None, "COUNT", 50, command=("SSCAN", tag + b"set")): members,
        }
        for number, cursor in enumerate(clients[0].ok("PROXY", "SCAN", "SPLIT", 2)):
            share = {key for key in keys if slot_of(key) * 2 // SLOTS == number}
            wanted[Iteration(None, "COUNT", 200, cursor=cursor)] = share
        while running := [scan for scan in wanted if not scan.done]:
            scan = dice.choice(running)
            scan.client = dice.choice(clients)
            assert scan.step(patient=True).calls < 2000
        for scan, expected in wanted.items():
            scan.verify(expected, repeats=3)
        assert sorted(dice.choice(clients).ok("KEYS", "*")) == sorted(keys)

    a, b, c = dice.sample(cluster.primaries, 3)
    for giver, taker in [(a, b), (b, c), (c, a)]:
        command = ["redis-cli", "--cluster", "reshard", f"{HOST}:{giver.port}", "--cluster-yes"]
        command += ["--cluster-from", giver.id, "--cluster-to", taker.id, "--cluster-slots", "60"]
        with subprocess.Popen([*command, "--cluster-pipeline", "2"], stdout=subprocess.DEVNULL) as reshard:
            check_round()
            while reshard.poll() is None:
                check_round()
        assert reshard.returncode == 0
        cluster.await_epochs()
