"""`respan --doctor` on real nodes, and on stand-ins for what no real node does."""

import contextlib
import socket
import time

import pytest

from doctor_report import run_doctor
from harness import HOST, SLOTS, FakeNode, numbered, output_of, proxy_binary, wait_for

UNKNOWN = b"-ERR unknown command 'x'\r\n"


def bulk(text):
    return b"$%d\r\n%s\r\n" % (len(text), text)


def examine(cluster, **options):
    return run_doctor(cluster.primaries[0].address, password="admin-secret", **options)


@pytest.fixture
def silent():
    """Makes addresses that take connections and never answer."""
    with contextlib.ExitStack() as stack:
        yield lambda: f"{HOST}:{stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1]}"


def stand_in(lab, node, *lines, announced=None, slots="0-16383"):
    """Plays a cluster of its own. Each of `lines` is a further node's address, flags and slots."""
    fake = lab.keep(FakeNode(lab.port(), node))
    rows = [(announced or fake.address, "myself,master", slots), *lines]
    ids = [node.id.decode()] + [f"{number:040}" for number in range(len(lines))]
    view = "".join("{} {}@1 {} - 0 0 1 connected {}\n".format(name, *row) for name, row in zip(ids, rows))
    fake.on("CLUSTER NODES", bulk(view.encode()))
    return fake


def test_a_sound_cluster_passes_and_is_left_as_it_was(cluster):
    def state(node):
        questions = ("ACL LIST", "CONFIG GET *", "FUNCTION LIST", "DBSIZE", "CLUSTER SLOTS")
        replies = [node.admin.ok(*question.split()) for question in questions]
        return replies, node.admin.info("persistence")["rdb_changes_since_last_save"]

    cluster.load(numbered(20))
    before = list(map(state, cluster.nodes))
    report = run_doctor(cluster.primaries[0].address)
    assert {kind for kind, _ in report.findings} <= {"ok", "note"}, report.text
    for node in cluster.nodes:
        assert report.has("ok", f"node {node.address} is a primary", "%d.%d." % node.version)
    assert report.has("ok", "all 16384 slots") and report.has("note", "no numbered databases")
    assert list(map(state, cluster.nodes)) == before


@pytest.mark.any_server
def test_it_runs_beside_a_proxy_with_the_same_settings(proxy):
    assert "respan can serve this cluster" in output_of(proxy_binary(), "-c", proxy.file, "--doctor")
    assert "not both" in output_of(proxy_binary(), "-c", proxy.file, "--doctor", "--check", status=2)


# Seeds and addresses


@pytest.mark.any_server
def test_one_seed_that_works_is_enough(lab, cluster):
    dead = f"{HOST}:{lab.port()}"
    assert run_doctor(dead).has("PROBLEM", dead, "Connection refused")
    report = run_doctor(dead, cluster.primaries[0].address)
    assert report.has("warning", dead, "Connection refused") and not report.problems


@pytest.mark.any_server
def test_seeds_of_two_clusters_are_a_problem(lab, cluster):
    first, second = cluster.primaries[:2]
    other = stand_in(lab, second)
    assert run_doctor(stand_in(lab, first).address, other.address).has("PROBLEM", other.address, "another")


@pytest.mark.any_server
def test_an_address_that_cannot_be_reached_is_cured_by_the_map_or_by_a_seed(lab, cluster):
    node, inner = cluster.primaries[0], f"{HOST}:{lab.port()}"
    hidden = lab.keep(FakeNode(lab.port(), node))
    seed = stand_in(lab, node, (inner, "master", "100-16383"), slots="0-99")
    hidden.on("CLUSTER MYID", bulk(b"0" * 40))
    view = f"{'0' * 40} {inner}@1 myself,master - 0 0 1 connected 100-16383\n"
    view += f"{node.id.decode()} {seed.address}@1 master - 0 0 1 connected 0-99\n"
    hidden.on("CLUSTER NODES", bulk(view.encode()))

    assert run_doctor(seed.address).has("PROBLEM", inner, f"address_map = {inner}=HOST:PORT")
    assert not run_doctor(seed.address, address_map=f"{inner}={hidden.address}").problems
    report = run_doctor(seed.address, hidden.address)
    assert report.has("note", hidden.address, f"announced as {inner}") and not report.problems
    report = run_doctor(seed.address, address_map=f"{inner}={node.address}")
    assert report.has("PROBLEM", "another node answers", f'"address_map" for {inner}')


@pytest.mark.any_server
def test_a_seed_serves_where_another_server_has_the_announced_address(lab, standalone):
    [node] = lab.cluster(1).primaries
    published = node.address
    node.announce(standalone.port)
    wait_for(lambda: node.view()[0][1].split(b"@")[0].endswith(b":%d" % standalone.port), "the new port")
    client = lab.proxy(None, {"cluster": {"seeds": published}}).client()
    wait_for(lambda: client("SET", "k", 1) == "OK" and node.admin("GET", "k"), "the proxy to use the seed")
    report = run_doctor(published)
    assert report.has("note", published, f"announced as {standalone.address}") and not report.problems

    seed = stand_in(lab, node, (standalone.address, "master", "1-16383"), slots="0")
    assert run_doctor(seed.address).has("PROBLEM", "a server of no cluster", "address_map")


@pytest.mark.any_server
def test_a_failed_node_matters_only_while_it_has_slots(lab, cluster):
    node, dead = cluster.primaries[0], f"{HOST}:{lab.port()}"
    report = run_doctor(stand_in(lab, node, (dead, "slave,fail", ""), (":0", "master,noaddr", "")).address)
    assert report.has("warning", dead, "CLUSTER FORGET") and report.has("warning", "has no address")
    assert not report.problems
    report = run_doctor(stand_in(lab, node, (dead, "master,fail", "1-16383"), slots="0").address)
    assert report.has("PROBLEM", dead, "16383 slots") and report.has("skipped", "open slots")


@pytest.mark.any_server
def test_many_frozen_nodes_are_waited_for_together(lab, cluster, silent):
    frozen = [silent() for _ in range(200)]
    seed = stand_in(lab, cluster.primaries[0], *((address, "master", "") for address in frozen))
    began = time.monotonic()
    report = run_doctor(seed.address, wrapper=["prlimit", "--nofile=210"])
    assert time.monotonic() - began < 45
    assert len(report.problems) == 200 and all("does not answer in 5s" in text for text in report.problems)


# Servers


@pytest.mark.any_server
def test_redis_6_is_told_the_version_that_is_needed(lab, cluster):
    fake = stand_in(lab, cluster.primaries[0])
    fake.on("HELLO", b"*6\r\n" + b"".join(map(bulk, b"server redis version 6.2.16 mode cluster".split())))
    assert run_doctor(fake.address).has("PROBLEM", "Redis 6.2.16", "7.0 or later")


@pytest.mark.any_server
def test_a_service_without_acl_config_myid_and_reset_passes(lab, cluster):
    fakes = {node: lab.keep(FakeNode(lab.port(), node)) for node in cluster.nodes}
    for fake in fakes.values():
        for words in ("ACL", "CONFIG", "CLUSTER MYID", "RESET", "CLIENT UNBLOCK"):
            fake.on(words, UNKNOWN)
    first, second, third = cluster.nodes
    pairs = [f"{node.address}={fake.address}" for node, fake in fakes.items()]
    report = run_doctor(fakes[first].address, address_map=",".join(pairs))
    assert report.has("skipped", "users") and report.has("skipped", "settings")
    assert report.has("warning", "client|unblock is missing on every node")
    assert not report.problems and "ACL SETUSER" not in report.text

    pairs[1] = f"{second.address}={fakes[third].address}"
    assert run_doctor(fakes[first].address, address_map=",".join(pairs)).has("PROBLEM", "another node")


@pytest.mark.any_server
def test_the_line_is_for_the_user_that_a_certificate_named(lab, cluster):
    fake = stand_in(lab, cluster.primaries[0])
    fake.on("INFO", b"-NOPERM User by-name has no permissions to run the 'info' command\r\n")
    assert run_doctor(fake.address).last_line == "ACL SETUSER by-name +info"


@pytest.mark.any_server
@pytest.mark.parametrize(
    "words, reply, finding",
    [
        ("HELLO", b"HTTP/1.1 400 Bad Request\r\n\r\n", "not RESP"),
        ("HELLO", b"-DENIED Redis is running in protected mode because\r\n", "protected-mode no"),
        ("HELLO", b"-ERR max number of clients reached\r\n", "maxclients"),
        ("AUTH", b"-ERR no such command as AUTH default hunter2\r\n", "answered AUTH with ERR;"),
        ("CLUSTER NODES", b"-ERR you sent hunter2\r\n", "(withheld)"),
        ("CLUSTER NODES", b"!18\r\nERR \x1b[2J\r\nok \xff yes\r\n", r"ERR \x1b[2J\x0d\x0aok \xff yes"),
        ("CLUSTER NODES", b"-BUSY Redis is busy running a script\r\n", "SCRIPT KILL"),
        ("CLUSTER NODES", bulk(b"no topology"), "malformed"),
        ("CLUSTER NODES", b"$40000000\r\n" + b"x" * 1000, "stopped answering"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_node_says_stays_one_line_without_the_password(lab, cluster, words, reply, finding):
    fake = lab.keep(FakeNode(lab.port(), cluster.primaries[0]))
    fake.on(words, reply, close=not reply.endswith(b"\n"))
    report = run_doctor(fake.address, password="hunter2")
    assert report.has("PROBLEM", finding) and "hunter2" not in report.text, report.text
    assert bool(fake.received("AUTH")) == (words != "HELLO")


@pytest.mark.any_server
def test_a_password_is_not_betrayed_by_what_is_withheld(cluster):
    """A gap where the server's name belongs would tell the reader that the two are the same."""
    node = cluster.primaries[0]
    server = node.admin.ok("HELLO")[1].decode()
    assert run_doctor(node.address, password=server).text == run_doctor(node.address, password="other").text


@pytest.mark.any_server
def test_an_opaque_cursor_is_a_problem(lab, cluster):
    fake = stand_in(lab, cluster.primaries[0])
    fake.on("SCAN", b"*2\r\n%s*0\r\n" % bulk(b"%d" % 0x80E0000000000E5A))
    assert run_doctor(fake.address).has("PROBLEM", fake.address, "cannot carry")


@pytest.mark.any_server
def test_tls_to_a_plain_port_is_named(cluster):
    assert run_doctor(cluster.primaries[0].address, tls="yes", timeout="1s").has("PROBLEM", '"tls = no"')


@pytest.mark.databases
def test_numbered_databases_are_found(lab, cluster):
    if not cluster.primaries[0].is_valkey or cluster.primaries[0].version < (9, 0):
        pytest.skip("the server has no numbered databases in a cluster")
    node = lab.cluster(1, options={"cluster-databases": 4}).primaries[0]
    assert run_doctor(node.address).has("ok", "numbered databases, 0 to 3")
    for rules in ("db=0", "db=0,1,3", "db=1,2,3", "db=0,1,2 -config"):
        node.admin.ok("ACL", "SETUSER", "default", "resetdbs", *rules.split())
        report = run_doctor(node.address)
        assert report.has("PROBLEM", "lacks alldbs") and report.last_line == "ACL SETUSER default alldbs"
    node.admin.ok("ACL", "SETUSER", "default", "alldbs", "+config")
    assert not run_doctor(node.address).problems
    for rules in ("-select", "+select|0"):
        node.admin.ok("ACL", "SETUSER", "default", rules)
        assert run_doctor(node.address).has("PROBLEM", "+select")


# Strangers


def test_a_seed_stands_in_for_an_address_that_a_locked_stranger_has(lab):
    cluster, stranger = lab.cluster(2, password="ours"), lab.node(password="theirs")
    seeds = [node.address for node in cluster.primaries]
    cluster.primaries[0].announce(stranger.port)
    cluster.settle()
    report = run_doctor(*seeds, password="ours")
    assert report.has("note", f"is announced as {stranger.address}") and not report.problems


# Slots


def test_an_open_slot_is_a_problem_only_if_its_target_does_not_import(locked):
    source, target = locked.primaries
    try:
        source.admin.ok("CLUSTER", "SETSLOT", 77, "MIGRATING", target.id)
        assert examine(locked).has("PROBLEM", "slot 77 is left open", "--cluster fix")
        target.admin.ok("CLUSTER", "SETSLOT", 77, "IMPORTING", source.id)
        report = examine(locked)
        assert report.has("warning", "slot 77 is open") and not report.problems
    finally:
        locked.everywhere("CLUSTER", "SETSLOT", 77, "STABLE")


@pytest.mark.parametrize("finishes", [False, True])
def test_a_slot_that_moves_between_two_visits_is_no_problem(lab, locked, finishes):
    source, target = locked.primaries
    fake = lab.keep(FakeNode(lab.port(), source))

    def move_first(peer):
        (locked.move if finishes else locked.open_move)(77, target)
        return peer.forward()

    fake.on("HELLO", move_first, times=1)
    try:
        settings = {"password": "admin-secret", "address_map": f"{source.address}={fake.address}"}
        report = run_doctor(target.address, **settings)
    finally:
        locked.everywhere("CLUSTER", "SETSLOT", 77, "STABLE")
        locked.move(77, source)
    assert not report.problems, report.text


def test_slots_that_their_owner_has_given_up_are_unassigned(locked):
    owner, slots = locked.primaries[1], (9000, 9001, 9002, SLOTS - 1)
    owner.admin.ok("CLUSTER", "DELSLOTS", *slots)
    try:
        wait_for(lambda: not owner.is_serving(), "the node to notice")
        report = examine(locked)
        assert report.has("PROBLEM", "4 slots (9000-9002, 16383) are unassigned")
        assert report.has("PROBLEM", "the cluster is down")
    finally:
        owner.admin.ok("CLUSTER", "ADDSLOTS", *slots)
        locked.settle()


def test_a_new_node_is_told_to_create_a_cluster(lab):
    node = lab.new_node(True)
    node.start()
    assert run_doctor(node.address).has("PROBLEM", "16384 slots (0-16383)", "--cluster create")


# Differences


def test_a_setting_that_differs_is_named_with_both_values(locked):
    first, second = locked.primaries
    second.admin.ok("CONFIG", "SET", "notify-keyspace-events", "Ex")
    try:
        report = examine(locked)
    finally:
        second.admin.ok("CONFIG", "SET", "notify-keyspace-events", "")
    values = f'"" on {first.address}', f'"xE" on {second.address}'
    assert report.has("PROBLEM", "notify-keyspace-events", *values)


@pytest.fixture
def pair(lab):
    """Two primaries, the second of them behind a stand-in."""
    cluster = lab.cluster(2)
    return cluster.primaries[0], lab.fake_node(cluster, cluster.primaries[1])


def test_databases_that_only_some_nodes_have_are_a_problem(pair):
    node, fake = pair
    fake.on("SELECT", b"+OK\r\n")
    assert run_doctor(node.address).has("PROBLEM", f"numbered databases are missing on {node.address}")


def test_events_are_compared_across_versions_that_spell_them_differently(pair):
    node, fake = pair
    fake.on("HELLO", b"*6\r\n" + b"".join(map(bulk, b"server redis version 99.0.0 mode cluster".split())))
    node.admin.ok("CONFIG", "SET", "notify-keyspace-events", "KEA")
    for events, is_alike in [(b"g$lshzxetdKE", True), (b"g$lshzxetdE", False), (b"$lshzxetdKE", False)]:
        fake.on("CONFIG GET", b"*2\r\n" + bulk(b"notify-keyspace-events") + bulk(events), times=1)
        assert run_doctor(node.address).has("PROBLEM", "notify-keyspace-events") != is_alike


def test_a_limit_for_clients_replies_does_not_bind_the_doctor(cluster):
    assert not run_doctor(cluster.primaries[0].address, "--limits.reply_nesting=1").problems


def test_users_that_differ_are_named_without_their_passwords(locked):
    first, second = locked.primaries
    for name in ("same", "rights", "word"):
        locked.everywhere("ACL", "SETUSER", name, "on", ">one", "+get")
    first.admin.ok("ACL", "SETUSER", "same", ">two", ">three")
    second.admin.ok("ACL", "SETUSER", "same", ">three", ">two")
    second.admin.ok("ACL", "SETUSER", "rights", "+set")
    second.admin.ok("ACL", "SETUSER", "word", ">two")
    first.admin.ok("ACL", "SETUSER", b"lone\x1b")
    report = examine(locked)
    assert report.has("PROBLEM", rf"user lone\x1b is missing on {second.address}")
    assert report.has("PROBLEM", "user rights", "its rights")
    assert report.has("PROBLEM", "user word", "passwords")
    assert len(report.problems) == 3 and "#" not in report.text


@pytest.mark.parametrize(
    "one, other, differ",
    [
        ("~a ~b +get +set", "+set +get ~b ~a", False),
        ("+@read -get -ttl -llen +set +del +incr", "+set +del +incr +@read -llen -ttl -get", False),
        ("(~a +get) (~b +set)", "(~b +set) (~a +get)", False),
        ("(~a +get) (~b +set)", "(~a +set) (~b +get)", True),
        ("~a +get (~b +set)", "~b +get (~a +set)", True),
        ("+@read -@string", "-@string +@read", True),
    ],
)
def test_the_order_of_rules_counts_where_it_changes_the_rights(locked, one, other, differ):
    for node, rules in zip(locked.primaries, (one, other)):
        node.admin.ok("ACL", "SETUSER", "app", *rules.split())
    assert examine(locked).has("PROBLEM", "user app", "its rights") == differ
