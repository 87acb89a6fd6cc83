"""Finding the cluster, and following it as it changes."""

import socket
import time

import pytest

from harness import SLOTS, slot_of, wait_for

EAGER = {"refresh_interval": "100ms"}


def listed(client):
    """The words of each line of PROXY NODES, by node id."""
    return {line.split()[0]: line.split()[1:] for line in client.ok("PROXY", "NODES").splitlines()}


def test_one_seed_that_answers_is_enough(lab, cluster, standalone):
    seeds = [f"127.0.0.1:{lab.port()}", f"127.0.0.1:{standalone.port}", cluster.primaries[2].address]
    client = lab.proxy(cluster, {"cluster": {"seeds": seeds}}).client()
    assert listed(client).keys() == {node.id for node in cluster.nodes}
    assert client("MSET", "a", 1, "b", 2, "c", 3) == "OK"


def test_a_seed_that_is_no_cluster_is_named(lab, standalone):
    proxy = lab.proxy(None, {"cluster": {"seeds": standalone.address}}, wait=False)
    error = proxy.client().error("GET", "a")
    assert standalone.address in error and "cluster support disabled" in error


def test_a_proxy_that_starts_first_says_why_it_cannot_serve_and_then_does(lab):
    cluster = lab.cluster(1)
    node = cluster.primaries[0]
    node.kill()
    proxy = lab.proxy(cluster, wait=False)
    client = proxy.client()
    reply = client.error("GET", "a")
    assert reply.startswith("CLUSTERDOWN") and node.address in reply and "Connection refused" in reply
    proxy.await_log("Connection refused")
    node.start()
    wait_for(lambda: client("SET", "a", 1) == "OK", "the proxy to find the cluster")
    assert client("GET", "a") == b"1"


def test_the_timer_alone_follows_nodes_that_join_and_leave(lab):
    cluster = lab.cluster()
    client = lab.proxy(cluster, {"cluster": EAGER}).client()
    node = cluster.grow()
    wait_for(lambda: node.id in listed(client), "the node to join")
    cluster.remove(node)
    wait_for(lambda: node.id not in listed(client), "the node to leave")


def test_a_redirect_alone_refreshes_the_whole_topology(lab):
    cluster = lab.cluster()
    client = lab.proxy(cluster, {"cluster": {"refresh_interval": "1h"}}).client()
    target = cluster.node_of("b")
    cluster.move_all([slot_of("a"), SLOTS - 1], target)
    assert client("GET", "a") is None
    wait_for(lambda: b"%d" % (SLOTS - 1) in listed(client)[target.id], "the other slot to be known")


def test_the_view_of_a_deposed_primary_does_not_replace_a_newer_one(lab):
    cluster = lab.cluster(replicas=True)
    old = cluster.node_of("a")
    proxy = lab.proxy(cluster, {"cluster": {**EAGER, "seeds": old.address, "timeout": "1s"}})
    client = proxy.client()
    new = cluster.fail_over(old, crash=True)
    proxy.await_log("slots changed owner")
    for node in cluster.nodes:
        node.kill()
    old.start()  # Alone, it still believes that it owns the slots.
    old.await_reads()
    assert proxy.log().count("slots changed owner") == 1
    assert client.error("SET", "a", 1).startswith(f"ERR node {new.address}")


def test_another_cluster_at_a_seed_is_ignored_while_ours_is_briefly_away(lab, cluster):
    ours = lab.cluster(1)
    proxy = lab.proxy(ours, {"cluster": EAGER})
    proxy.reload({"cluster": {"seeds": cluster.primaries[0].address}})
    ours.primaries[0].await_reads()
    ours.everywhere("ACL", "SETUSER", "default", "-cluster|nodes")
    cluster.primaries[0].await_reads(1)
    ours.everywhere("ACL", "SETUSER", "default", "+cluster|nodes")
    ours.primaries[0].await_reads()
    assert "joined" not in proxy.log()


def replace_with_stranger(node):
    """Starts a cluster of one, with a new id, at the node's address."""
    node.kill()
    (node.folder / "nodes.conf").unlink()
    node.start()
    node.admin.ok("CLUSTER", "ADDSLOTSRANGE", 0, SLOTS - 1)
    wait_for(node.is_serving, "the new node to serve")


def test_no_command_goes_to_a_stranger_at_the_address_of_a_node(lab):
    cluster = lab.cluster(options={"cluster-node-timeout": 60_000})
    node = cluster.node_of("a")
    client = lab.proxy(cluster, {"cluster": {"timeout": "2s"}}).client()
    client.ok("SET", "a", 1)
    for other in cluster.nodes:
        other.admin.ok("DEBUG", "DROP-CLUSTER-PACKET-FILTER", 1)  # Or a PONG would show them the new id.
    replace_with_stranger(node)
    reply = client.error("SET", "a", 2)
    assert "another node answers at its address" in reply and reply.endswith("was not run")
    assert node.admin("DBSIZE") == 0


@pytest.mark.threads
def test_a_cluster_that_is_rebuilt_at_the_same_address_is_taken_up(lab):
    cluster = lab.cluster(1)
    node, client = cluster.primaries[0], lab.proxy(cluster, {"cluster": {"timeout": "25s"}}).client()
    client.ok("SET", "a", "old")
    replace_with_stranger(node)
    assert client("GET", "a") is None
    assert listed(client).keys() == {node.admin("CLUSTER", "MYID")}


def test_when_every_known_node_is_gone_the_seeds_are_asked(lab, cluster):
    first = lab.cluster(1)
    cluster.run([("SET", "a", "second")])
    proxy = lab.proxy(first, {"cluster": {"timeout": "25s"}})
    proxy.reload({"cluster": {"seeds": f"localhost:{cluster.primaries[0].port}"}})
    first.primaries[0].kill()
    assert proxy.client()("GET", "a") == b"second"


def test_the_cluster_is_followed_after_its_only_seed_is_gone(lab):
    cluster = lab.cluster()
    seed = cluster.grow()
    client = lab.proxy(cluster, {"cluster": {**EAGER, "seeds": seed.address}}).client()
    cluster.remove(seed)
    wait_for(lambda: seed.id not in listed(client), "the seed to leave")


def follow_a_move(cluster, client):
    target = cluster.other_than(cluster.node_of("a"))
    client.ok("SET", "{a}old", 1)
    cluster.open_move(slot_of("a"), target)
    assert client("INCR", "{a}new") == 1
    cluster.close_move(slot_of("a"), target)
    assert client("MGET", "{a}old", "{a}new", "b") == [b"1", b"1", None]


@pytest.mark.threads
@pytest.mark.parametrize("endpoint", ["hostname", "ip", "unknown-endpoint"])
def test_announced_host_names_work_with_every_kind_of_redirect(lab, endpoint):
    options = {"cluster-announce-hostname": "localhost", "cluster-preferred-endpoint-type": endpoint}
    cluster = lab.cluster(options=options)
    client = lab.proxy(cluster, {"cluster": {"seeds": f"localhost:{cluster.primaries[0].port}"}}).client()
    wait_for(lambda: all(words[0].startswith(b"localhost:") for words in listed(client).values()), "names")
    follow_a_move(cluster, client)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.skipif(not has_ipv6(), reason="there is no IPv6 loopback")
def test_nodes_and_clients_may_use_ipv6(lab):
    cluster = lab.cluster(options={"bind": "127.0.0.1 ::1", "cluster-announce-ip": "::1"})
    port = lab.port()
    settings = {
        "proxy": {"listen": [f"127.0.0.1:{port}", f"[::1]:{port}"]},
        "cluster": {"seeds": f"[::1]:{cluster.primaries[0].port}"},
    }
    client = lab.proxy(cluster, settings, port=port).client(host="::1")
    wait_for(lambda: all(words[0].startswith(b"[::1]:") for words in listed(client).values()), "addresses")
    follow_a_move(cluster, client)


def test_an_old_primary_that_is_still_listed_as_one_does_not_count_twice(lab):
    cluster = lab.cluster()
    old = cluster.primaries[1]
    new = cluster.grow(replica_of=old)
    cluster.load([cluster.key_on(old)])
    laggard = lab.fake_node(cluster)
    client = lab.proxy(cluster, {"cluster": EAGER}).client()
    wait_for(lambda: listed(client)[new.id][2] == old.id, "the replica to be known")
    cluster.fail_over(old)

    def lagging_view(peer):
        time.sleep(0.02)  # So that it is the last word of each read.
        view = peer.upstream.ok(*peer.command).replace(b"slave " + new.id, b"master -")
        return b"$%d\r\n%s\r\n" % (len(view), view)

    laggard.on("CLUSTER NODES", lagging_view)
    wait_for(lambda: listed(client)[new.id][1] == listed(client)[old.id][1] == b"primary", "the lagging view")
    assert [client("DBSIZE") for _ in range(10)] == [1] * 10
