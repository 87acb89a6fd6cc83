"""The command table follows the nodes."""

import pytest

from harness import ROOT, Error, Lab, Relay, output_of, wait_for

EAGER = {"cluster": {"refresh_interval": "20ms"}}
NAME, ARITY, SUBCOMMANDS = 0, 1, 9


@pytest.fixture(scope="module")
def modular():
    with Lab() as lab:
        module = lab.folder() / "greeter.so"
        output_of("cc", "-shared", "-fPIC", "-o", module, ROOT / "tests/discovery/greeter.c")
        options = {"enable-module-command": "local", "cluster-node-timeout": 60_000}
        yield lab.cluster(4, options=options), module


@pytest.fixture
def cluster(modular):
    modular[0].flush()
    yield modular[0]
    for node in modular[0].nodes:
        node.admin("MODULE", "UNLOAD", "greeter")


@pytest.fixture
def load(modular):
    """In place of any version that the node has, in one step."""

    def load(node, version=1, key=1):
        loading = ("MODULE", "LOAD", modular[1], version, key)
        assert node.admin.pipeline([("MODULE", "UNLOAD", "greeter"), loading])[1] == "OK"

    return load


def await_reads(cluster):
    for node in cluster.nodes:
        node.await_reads()


def is_listed(client):
    return b"greet" in [row[0] for row in client.ok("PROXY", "COMMANDS")]


@pytest.mark.threads
def test_a_module_is_known_from_its_first_node_to_its_last_and_fetched_once(lab, cluster, load):
    client = lab.proxy(cluster, EAGER).client()
    first, last = cluster.primaries[0], cluster.primaries[-1]
    await_reads(cluster)
    assert not is_listed(client) and cluster.calls("command") == 1
    load(first)
    wait_for(lambda: client("GREET", cluster.key_on(first)) == 2, "the module's command")
    load(last)
    await_reads(cluster)
    first.admin.ok("MODULE", "UNLOAD", "greeter")
    await_reads(cluster)
    assert client("GREET", cluster.key_on(last)) == 2 and cluster.calls("command") == 2
    last.admin.ok("MODULE", "UNLOAD", "greeter")
    wait_for(lambda: not is_listed(client), "the command to go")
    assert client.error("GREET", "a") == first.admin.error("GREET", "a")
    assert b'commands_total{command="greet"}' in client.ok("PROXY", "STATS")


def test_a_new_version_of_a_module_may_move_its_key(lab, cluster, load):
    for node in cluster.nodes:
        load(node)
    client = lab.proxy(cluster, EAGER).client()
    here, there = cluster.key_on(cluster.primaries[0]), cluster.key_on(cluster.primaries[1])
    assert client("GREET", here, there) == 3
    for node in cluster.nodes:
        load(node, version=2, key=2)
    wait_for(lambda: client("GREET", here, there) == 3, "the new key to be routed by")
    assert cluster.primaries[1].calls("greet") == 1


@pytest.mark.threads
def test_queued_and_blocked_commands_outlast_their_table(lab, cluster, load):
    node = cluster.primaries[0]
    key, proxy = cluster.key_on(node), lab.proxy(cluster, EAGER)
    client, blocked, queued, viewer = (proxy.client() for _ in range(4))
    viewer.ok("MONITOR")
    blocked.send("BLPOP", key, 0)
    load(node)
    wait_for(lambda: is_listed(client), "the command to come")
    assert queued.pipeline([("MULTI",), ("GREET", key)]) == ["OK", "QUEUED"]
    node.admin.ok("MODULE", "UNLOAD", "greeter")
    wait_for(lambda: not is_listed(client), "the command to go")
    assert b"cmd=greet" in client.ok("CLIENT", "LIST")
    assert isinstance(queued("EXEC"), Error)
    assert client("RPUSH", key, "x") == 1 and blocked.read() == [key, b"x"]


@pytest.mark.unsanitized
@pytest.mark.any_server
def test_old_tables_are_freed(lab, cluster, load):
    node, proxy = cluster.primaries[0], lab.proxy(cluster, {"cluster": {"refresh_interval": "10ms"}})

    def memory_after(versions):
        for version in versions:
            fetches = node.calls("command")
            load(node, version, key=version)
            wait_for(lambda: node.calls("command") > fetches, "the table to be fetched")
        return proxy.memory_mib()

    before = memory_after(range(1, 25))
    assert memory_after(range(25, 65)) < before + 3


def wire(value):
    if isinstance(value, list):
        return b"*%d\r\n" % len(value) + b"".join(map(wire, value))
    if isinstance(value, int):
        return b":%d\r\n" % value
    return b"+%s\r\n" % value.encode() if isinstance(value, str) else b"$%d\r\n%s\r\n" % (len(value), value)


def play_older_version(fake):
    """In that version LPOP takes no count, and OBJECT has no REFCOUNT but as many subcommands."""
    table, hello = fake.node.admin.ok("COMMAND"), fake.node.admin.ok("HELLO")
    hello[hello.index(b"version") + 1] = b"6.9.0"
    for entry in table:
        entry[ARITY] = 2 if entry[NAME] == b"lpop" else entry[ARITY]
        for subcommand in entry[SUBCOMMANDS]:
            subcommand[NAME] = subcommand[NAME].replace(b"object|refcount", b"object|bygone")
    fake.on("COMMAND COUNT", lambda peer: peer.forward())
    fake.on("COMMAND", wire(table))
    fake.on("HELLO", wire(hello))


def test_arities_and_subcommands_follow_a_rolling_upgrade_and_its_undoing(lab):
    cluster = lab.cluster(2)
    fakes = [lab.fake_node(cluster, node) for node in cluster.nodes]
    for fake in fakes:
        play_older_version(fake)
    client, key = lab.proxy(cluster, EAGER).client(), cluster.key_on(cluster.primaries[0])

    def knows():
        names = [row[0] for row in client.ok("PROXY", "COMMANDS")]
        takes_count = not isinstance(client("LPOP", key, 2), Error)
        return takes_count, b"object|refcount" in names, b"object|bygone" in names

    assert knows() == (False, False, True)
    fakes[0].behave()
    wait_for(lambda: knows() == (True, True, True), "both versions' commands")
    fakes[1].behave()
    wait_for(lambda: knows() == (True, True, False), "the new version's alone")
    await_reads(cluster)
    assert sum(fake.received().count([b"COMMAND"]) for fake in fakes) == 2
    for fake in fakes:
        play_older_version(fake)
    wait_for(lambda: knows() == (False, False, True), "the old version's again")


@pytest.mark.any_server
def test_a_node_that_answers_long_after_the_others_has_its_commands_known(lab, load):
    cluster = lab.cluster(2, options={"enable-module-command": "local"})
    near, far = cluster.primaries
    relay = lab.keep(Relay(lab.port(), far, 0.15))
    settings = {"seeds": near.address, "address_map": f"{far.address}={relay.address}"}
    client = lab.proxy(cluster, {"cluster": {**EAGER["cluster"], **settings}}).client()
    load(far)
    wait_for(lambda: is_listed(client), "the command to come", seconds=15)
    assert client("GREET", cluster.key_on(far)) == 2
