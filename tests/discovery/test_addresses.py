"""Nodes that move, and nodes whose announced address cannot be reached."""

import contextlib
import shutil
import socket
import threading
import time

import pytest

from harness import (
    HOST,
    ROOT,
    Iteration,
    Lab,
    Relay,
    numbered,
    output_of,
    proxy_binary,
    published,
    slot_of,
    wait_for,
)
from harness.listener import hang_up

OTHER_HOST = "127.0.0.2"
EAGER = {"refresh_interval": "50ms"}


@pytest.fixture(scope="module")
def own_cluster():
    with Lab() as lab:
        yield lab.cluster(options={"cluster-node-timeout": 4000})


@pytest.fixture
def cluster(own_cluster):
    own_cluster.flush()
    yield own_cluster
    own_cluster.everywhere("ACL", "SETUSER", "default", "+@all")
    announce(own_cluster, {node: node.port for node in own_cluster.nodes})


def announce(cluster, ports):
    """Replicas follow their primary to its new port, and lose it if nothing listens there."""
    for node, port in ports.items():
        node.announce(port)
    cluster.await_agreement()


@pytest.fixture
def hidden(lab, cluster):
    """The cluster, with every node announcing a port that refuses connections."""
    announce(cluster, {node: lab.port() for node in cluster.nodes})
    return cluster


@pytest.fixture
def black_hole(lab):
    """A port that drops what is sent to it, since its queue of connections is full."""
    port = lab.port()
    with socket.create_server((HOST, port), backlog=0), socket.create_connection((HOST, port)):
        yield port


@pytest.fixture
def world(lab):
    """The folder of false_world.c, and the environment that shows it to a proxy."""
    folder = lab.folder()
    library, source = folder / "false_world.so", ROOT / "tests/discovery/false_world.c"
    output_of("cc", "-D_GNU_SOURCE", "-shared", "-fPIC", "-o", library, source)
    return folder, {"LD_PRELOAD": str(library), "WORLD": str(folder)}


def address_of(client, node):
    lines = client.ok("PROXY", "NODES").splitlines()
    return next(line.split()[1].decode() for line in lines if line.startswith(node.id))


def block_on(proxy, cluster, node):
    client = proxy.client()
    client.send("BLPOP", cluster.key_on(node) + b"queue", 0)
    wait_for(lambda: node.admin.info("clients")["blocked_clients"] == "1", "the client to block")
    return client


def assert_still_blocked(client, cluster, node):
    node.admin.ok("RPUSH", cluster.key_on(node) + b"queue", "x")
    assert client.read() == [cluster.key_on(node) + b"queue", b"x"]


def restart_on_other_host(node):
    """Its `admin` follows it. Without source addresses of their own, peers would see it at the old one."""
    node.kill()
    node.command += ["--bind", OTHER_HOST, "--bind-source-addr", OTHER_HOST, "--protected-mode", "no"]
    node.spawn()
    node.admin = wait_for(lambda: node.client(host=OTHER_HOST), "the node to listen")
    wait_for(node.is_serving, "the node to serve")


@pytest.mark.threads
def test_a_pod_with_a_new_address_is_believed_to_be_where_its_peers_see_it(lab):
    cluster = lab.cluster()
    pod, proxy = cluster.primaries[1], lab.proxy(cluster, {"cluster": EAGER})
    client = proxy.client()
    restart_on_other_host(pod)
    peers = [node.admin for node in cluster.nodes if node is not pod]
    wait_for(lambda: all(OTHER_HOST.encode() in peer("CLUSTER", "NODES") for peer in peers), "the gossip")
    wait_for(lambda: all(node.is_serving() for node in cluster.nodes), "the cluster to heal")
    wait_for(lambda: address_of(client, pod) == f"{OTHER_HOST}:{pod.port}", "the new address")
    pod.await_reads()
    blocked, moves = block_on(proxy, cluster, pod), proxy.log().count("is now at")
    pod.await_reads(10)
    assert proxy.log().count("is now at") == moves
    assert_still_blocked(blocked, cluster, pod)
    newcomer = lab.proxy(None, {"cluster": {"seeds": f"{OTHER_HOST}:{pod.port}"}})
    assert newcomer.client()("INCR", cluster.key_on(pod)) == 1


@pytest.mark.any_server
def test_the_replica_of_an_only_primary_is_asked_where_that_is(lab):
    cluster = lab.cluster(1, replicas=True, options={"cluster-node-timeout": 60_000})
    node = cluster.primaries[0]
    client = lab.proxy(cluster, {"cluster": {**EAGER, "seeds": node.address}}).client()
    node.admin.ok("CONFIG", "SET", "cluster-announce-ip", OTHER_HOST)
    wait_for(lambda: address_of(client, node) == f"{OTHER_HOST}:{node.port}", "the new address")


@pytest.mark.any_server
def test_gossip_of_a_dead_address_closes_no_link_and_fails_no_command(lab, cluster):
    node = cluster.primaries[1]
    proxy = lab.proxy(cluster, {"cluster": {**EAGER, "seeds": cluster.primaries[0].address}})
    client, blocked = proxy.client(), block_on(proxy, cluster, node)
    assert client("GET", cluster.key_on(node)) is None
    node.await_reads()
    announce(cluster, {node: lab.port()})
    wait_for(lambda: address_of(client, node) == node.address, "the new address")
    node.await_reads()
    assert client("INCR", cluster.key_on(node)) == 1
    client.ok("BLPOP", cluster.key_on(node) + b"none", 0.01)  # On a new link.
    assert_still_blocked(blocked, cluster, node)
    assert "warning" not in proxy.log()


class Vanishing(Relay):
    """Like a machine that has gone, it takes no connection and tells the open ones nothing."""

    def __init__(self, port, node):
        self.gone, self.released = False, threading.Event()
        super().__init__(port, node, 0)

    def vanish(self):
        self.gone = True
        hang_up(self._socket)

    def _pump(self, source, sink, delayed):
        with contextlib.suppress(OSError):
            while (data := source.recv(1 << 20)) and not self.gone:
                sink.sendall(data)
        if self.gone:
            self.released.wait()
        hang_up(sink)

    def stop(self):
        self.released.set()
        super().stop()


@pytest.mark.any_server
@pytest.mark.parametrize("restarts", [True, False], ids=["new process", "same process"])
def test_links_to_an_old_address_that_has_gone_silent_are_given_up(lab, cluster, restarts):
    node = cluster.primaries[1]
    old = lab.keep(Vanishing(lab.port(), node))
    announce(cluster, {node: old.port})
    proxy = lab.proxy(cluster, {"cluster": {**EAGER, "timeout": "1h"}})
    client = proxy.client()
    assert client("GET", cluster.key_on(node)) is None
    old.vanish()
    node.announce(node.port)
    if restarts:
        cluster.restart(node)
    assert client("GET", cluster.key_on(node)) is None


@pytest.mark.threads
def test_published_ports_as_seeds_are_enough(lab, hidden):
    keys, target = hidden.load(numbered(300)), hidden.other_than(hidden.node_of("key:1"))
    client = lab.proxy(hidden, {"cluster": {"seeds": list(map(published, hidden.nodes))}}).client()
    wait_for(lambda: client("DBSIZE") == len(keys), "every seed to be known")
    Iteration(client).finish().verify(keys)
    hidden.open_move(slot_of("key:1"), target)
    hidden.move_keys(slot_of("key:1"), target, 10)
    assert client("GET", "key:1") == b"v"
    hidden.close_move(slot_of("key:1"), target)
    assert client("SSUBSCRIBE", "key:1") == [b"ssubscribe", b"key:1", 1]


@pytest.mark.any_server
def test_a_seed_that_comes_up_late_stands_in_for_an_address_that_drops_packets(lab, cluster, black_hole):
    node, port = cluster.primaries[1], lab.port()
    announce(cluster, {node: black_hole})
    seeds = [cluster.primaries[0].address, f"{HOST}:{port}"]
    client = lab.proxy(cluster, {"cluster": {"seeds": seeds}}).client()
    lab.keep(Relay(port, node, 0))
    wait_for(lambda: client("SET", cluster.key_on(node), 1) == "OK", "the seed to be used")


@pytest.mark.any_server
def test_the_seed_of_a_replica_may_come_up_late(lab):
    cluster = lab.cluster(1, replicas=True)
    primary, replica = cluster.primaries[0], cluster.replica[cluster.primaries[0]]
    late = lab.port()
    announce(cluster, {node: lab.port() for node in cluster.nodes})
    settings = {**EAGER, "seeds": [published(primary), f"{HOST}:{late}"]}
    client = lab.proxy(cluster, {"cluster": settings}).client()
    primary.await_reads()
    lab.keep(Relay(late, replica, 0))
    wait_for(lambda: client("ACL", "SETUSER", "added") == "OK", "the seed to be used", seconds=20)
    assert b"added" in replica.admin("ACL", "USERS")


@pytest.mark.any_server
@pytest.mark.parametrize("barred", [[], ["-cluster|myid"], ["-cluster|myid", "-cluster|nodes"]], ids=len)
def test_a_seed_that_leads_to_another_node_by_now_gets_none_of_its_commands(lab, cluster, barred):
    node, other = cluster.primaries[1:]
    announce(cluster, {node: lab.port()})
    balancer = lab.keep(Relay(lab.port(), node, 0))
    settings = {"seeds": balancer.address, "refresh_interval": "1h", "timeout": "1s"}
    client = lab.proxy(cluster, {"cluster": settings}).client()
    wait_for(lambda: client("SET", cluster.key_on(node), 1) == "OK", "the seed to be used")
    other.admin.ok("ACL", "SETUSER", "default", "+@all", *barred)
    balancer.node = other
    balancer.cut()
    assert client.error("GET", cluster.key_on(node)).startswith(f"ERR node {node.address}")
    assert "cmdstat_get" not in other.admin.info("commandstats")


@pytest.mark.any_server
@pytest.mark.parametrize("role", ["primaries", "replicas"])
def test_nodes_may_swap_their_published_ports(lab, role):
    cluster = lab.cluster(2, replicas=True)
    keys = cluster.load(numbered(100))
    announce(cluster, {node: lab.port() for node in cluster.nodes})
    ports = {node: lab.keep(Relay(lab.port(), node, 0)) for node in cluster.nodes}
    settings = {**EAGER, "seeds": [port.address for port in ports.values()], "timeout": "1s"}
    client = lab.proxy(cluster, {"cluster": settings}).client()
    wait_for(lambda: client("ACL", "SETUSER", "before") == "OK", "every seed to be known")
    one, other = cluster.primaries if role == "primaries" else map(cluster.replica.get, cluster.primaries)
    ports[one].node, ports[other].node = other, one
    ports[one].cut()
    ports[other].cut()
    wait_for(lambda: client("ACL", "SETUSER", "after") == "OK", "the swap to be noticed", seconds=20)
    assert all(b"after" in node.admin("ACL", "USERS") for node in cluster.nodes)
    Iteration(client).finish().verify(keys)


def map_of(cluster, reachable=published):
    return [f"{node.address}={reachable(node)}" for node in cluster.nodes]


@pytest.mark.any_server
def test_a_move_to_another_mapped_address_closes_no_healthy_link(lab, cluster):
    """Without INFO, only its address can show that a link is alive."""
    node, old, new = cluster.primaries[1], lab.port(), lab.port()
    relay = lab.keep(Relay(lab.port(), node, 0))
    announce(cluster, {node: old})
    entries = [f"{HOST}:{old}={relay.address}", f"{HOST}:{new}={published(node)}"]
    settings = {"seeds": cluster.primaries[0].address, "address_map": entries}
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">word", "+@all", "-info")
    proxy = lab.proxy(cluster, {"cluster": {**EAGER, **settings, "user": "own", "password": "word"}})
    client, blocked = proxy.client(), block_on(proxy, cluster, node)
    announce(cluster, {node: new})
    node.await_reads()  # Views from before the gossip may still be on their way.
    wait_for(lambda: address_of(client, node) == node.address, "the new address")
    client.ok("BLPOP", cluster.key_on(node) + b"none", 0.01)  # On a new link.
    assert_still_blocked(blocked, cluster, node)


def test_a_cursor_means_the_same_to_proxies_with_different_maps(lab, hidden):
    keys, seed = hidden.load(numbered(600)), published(hidden.primaries[0])
    maps = [map_of(hidden), map_of(hidden, lambda node: lab.keep(Relay(lab.port(), node, 0)).address)]
    clients = [lab.proxy(hidden, {"cluster": {"seeds": seed, "address_map": each}}).client() for each in maps]
    iteration = Iteration(clients[0], "COUNT", 50)
    while not iteration.done:
        iteration.client = clients[iteration.calls % 2]
        iteration.step()
    iteration.verify(keys)


@pytest.mark.any_server
@pytest.mark.threads
def test_a_wrong_map_is_named_and_a_reload_mends_it(lab, hidden):
    first, second, third = hidden.primaries
    wrong = [f"{second.address}={published(third)}", f"{third.address}={published(third)}"]
    proxy = lab.proxy(hidden, {"cluster": {"seeds": published(first), "address_map": wrong}}, wait=False)
    proxy.await_log(f"node {second.address}: at {published(third)}: another node answers")
    client = proxy.client()
    client.send("INCR", hidden.key_on(second))
    proxy.reload({"cluster": {"address_map": map_of(hidden)}})
    assert client.read() == 1 and "cmdstat_incr" not in third.admin.info("commandstats")


def test_a_busy_node_that_was_taken_for_another_is_found_out(lab):
    cluster = lab.cluster(2, options={"busy-reply-threshold": 10})
    right, wrong = cluster.primaries
    relay = lab.keep(Relay(lab.port(), right, 0))
    settings = {"seeds": wrong.address, "timeout": "1s", "address_map": f"{right.address}={relay.address}"}
    client = lab.proxy(cluster, {"cluster": settings}).client()
    wrong.client().send("EVAL", "while true do end", 0)
    wait_for(lambda: str(wrong.admin("PING")).startswith("BUSY"), "the script")
    relay.node = wrong
    relay.cut()
    wait_for(lambda: "sent the command on" in str(client("GET", cluster.key_on(right))), "the wrong link")
    wrong.admin.ok("SCRIPT", "KILL")
    wait_for(lambda: "another node answers" in str(client("DBSIZE")), "the link to be checked")


def test_a_script_at_a_seed_can_be_killed_after_its_link_is_given_up(lab):
    cluster = lab.cluster(2, options={"busy-reply-threshold": 10, "cluster-node-timeout": 60_000})
    announce(cluster, {node: lab.port() for node in cluster.nodes})
    proxy = lab.proxy(cluster, {"cluster": {"seeds": list(map(published, cluster.nodes)), "timeout": "1s"}})
    client = proxy.client()
    wait_for(lambda: client("SET", "a", 1) == "OK", "the seed to be known")
    assert "did not answer" in client.error("EVAL", "while true do end", 1, "a")
    proxy.await_log("it has stopped answering")
    time.sleep(1.5)  # Idle links are looked at each second.
    assert proxy.client()("SCRIPT", "KILL") == "OK"


def test_an_ipv6_host_is_mapped_in_redirects_too(lab):
    """Nothing listens at the announced one."""
    cluster = lab.cluster(2, options={"cluster-node-timeout": 60_000})
    source, target = cluster.node_of("a"), cluster.other_than(cluster.node_of("a"))
    cluster.load([b"a"])
    cluster.open_move(slot_of("a"), target)
    cluster.move_keys(slot_of("a"), target, 1)
    fake = lab.fake_node(cluster, source)

    def renamed(peer):
        reply = peer.upstream(*peer.command).replace(target.address.encode(), b"::1:%d" % target.port)
        return b"$%d\r\n%s\r\n" % (len(reply), reply)

    fake.on("CLUSTER NODES", renamed)
    fake.on("GET a", b"-ASK %d ::1:%d\r\n" % (slot_of("a"), target.port))
    settings = {"seeds": fake.address, "address_map": f"[0:0::1]={HOST}", "refresh_interval": "1h"}
    client = lab.proxy(cluster, {"cluster": settings}).client()
    assert client("GET", "a") == b"v" and address_of(client, target) == f"[::1]:{target.port}"


@pytest.mark.any_server
@pytest.mark.parametrize("names", ["IP:127.0.0.2", "DNS:localhost", "DNS:other.test"])
def test_a_mapped_node_has_a_certificate_for_either_host(lab, server_has_tls, names):
    authority, port = lab.authority(), lab.port()
    cluster = lab.cluster(1, tls=authority)
    node, shown = cluster.primaries[0], authority.issue(names)
    node.admin.ok("CONFIG", "SET", "cluster-announce-ip", OTHER_HOST)
    settings = {"address_map": f"{OTHER_HOST}=localhost", "timeout": "1s"}
    proxy = lab.proxy(cluster, {"cluster": settings})
    proxy.reload({"cluster": {"seeds": f"{HOST}:{port}"}})
    node.admin.ok("CONFIG", "SET", "tls-cert-file", shown.cert_file, "tls-key-file", shown.key_file)
    node.admin.ok("CLIENT", "KILL", "TYPE", "normal")
    expected = "mismatch" if "other" in names else "None"
    wait_for(lambda: expected in str(proxy.client()("GET", "a")), expected)


class Ingress(Relay):
    """Passes on only those TLS sessions that ask for `localhost`."""

    def serve(self, connection):
        if b"localhost" in connection.recv(1 << 16, socket.MSG_PEEK):
            super().serve(connection)


@pytest.mark.any_server
def test_the_name_that_a_node_is_mapped_to_is_sent_as_sni(lab, server_has_tls):
    cluster = lab.cluster(1, tls=lab.authority(), options={"cluster-announce-ip": OTHER_HOST})
    node = cluster.primaries[0]
    ingress = lab.keep(Ingress(lab.port(), node, 0))
    settings = {"seeds": published(node), "address_map": f"{OTHER_HOST}=localhost:{ingress.port}"}
    proxy = lab.proxy(cluster, {"cluster": settings})
    assert proxy.client()("INCR", "a") == 1 and ingress.connections and "warning" not in proxy.log()


@pytest.mark.unsanitized
@pytest.mark.parametrize("announced", [True, False], ids=["announced", "only a seed"])
def test_a_host_name_whose_address_changes_is_looked_up_again(lab, world, announced):
    folder, environment = world
    options = {"cluster-announce-ip": HOST} | ({"cluster-announce-hostname": "pod.test"} if announced else {})
    node = lab.cluster(1, options=options).primaries[0]
    (folder / "pod.test").write_text(HOST)
    settings = {"cluster": {"seeds": f"pod.test:{node.port}"}}
    client = lab.proxy(None, settings, environment=environment).client()
    assert client("INCR", "a") == 1 and node.admin("SAVE") == "OK"
    restart_on_other_host(node)
    (folder / "pod.test").write_text(OTHER_HOST)
    assert client("INCR", "a") == 2


@pytest.mark.unsanitized
@pytest.mark.any_server
def test_the_doctor_tries_the_next_address_of_a_name(cluster, world):
    (folder, environment), port = world, cluster.primaries[0].port
    (folder / "pods.test").write_text(f"{OTHER_HOST}\n{HOST}\n")
    doctor = [proxy_binary(), "--doctor", f"--cluster.seeds=pods.test:{port}", "--cluster.timeout=2s"]
    with socket.create_server((OTHER_HOST, port), backlog=0), socket.create_connection((OTHER_HOST, port)):
        report = output_of("env", *map("=".join, environment.items()), *doctor)
    assert f"seed pods.test:{port} is in a cluster" in report


@pytest.mark.unsanitized
@pytest.mark.any_server
def test_a_restored_cluster_is_taken_up_after_a_minute_of_older_views(lab, world):
    folder, environment = world
    cluster = lab.cluster(2)
    old, slot = cluster.node_of("a"), slot_of("a")
    new = cluster.other_than(old)
    for node in cluster.nodes:
        shutil.copy(node.folder / "nodes.conf", node.folder / "backup")
    cluster.move(slot, new)
    proxy = lab.proxy(cluster, {"cluster": EAGER}, environment=environment)
    client = proxy.client()
    newer = client.ok("PROXY", "NODES")
    for node in cluster.nodes:
        node.kill()
    for node in cluster.nodes:
        shutil.copy(node.folder / "backup", node.folder / "nodes.conf")
        node.start()
    cluster.settle()
    old.await_reads()
    assert client("PROXY", "NODES") == newer
    assert client("SET", "a", 1) == "OK" and old.admin("GET", "a") == b"1"  # Redirects serve meanwhile.
    (folder / "later").write_bytes(bytes(61))
    proxy.await_log("1 slots changed owner")
    assert client("GET", "a") == b"1"
