"""A server that refuses the proxy's own user is either a stranger, or a node that clients still need."""

import itertools
import re

import pytest

from harness import HOST, Error, Node, Relay, published, wait_for

OWN = {"user": "own", "password": "word"}
EVERYTHING = ("~*", "&*", "+@all")


def put_stranger_at_first_node(lab, *rules, primaries=2, password="ours"):
    """Its default user has another password than the cluster's, and its user "app" the same."""
    cluster = lab.cluster(primaries, password=password, options={"cluster-node-timeout": 60_000})
    stranger = lab.node(password="theirs")
    for server in (*cluster.nodes, stranger):
        server.admin.ok("ACL", "SETUSER", "app", "on", ">word", "~*", "+@all", *rules)
    cluster.primaries[0].announce(stranger.port)
    cluster.settle()
    return cluster, stranger


@pytest.mark.parametrize("is_seed", [True, False], ids=["node is a seed", "node is lost"])
def test_a_locked_stranger_judges_no_password(lab, is_seed):
    cluster, _ = put_stranger_at_first_node(lab)
    seeds = list(map(published, cluster.primaries[0 if is_seed else 1:]))
    for _ in range(8):  # A worker picks its node for sign-ins at random.
        proxy = lab.proxy(cluster, {"cluster": {"seeds": seeds}})
        assert proxy.client().error("AUTH", "theirs").startswith("WRONGPASS")
        assert proxy.client()("AUTH", "ours") == "OK"
        proxy.stop()


@pytest.mark.parametrize("primaries", [1, 2])
def test_a_locked_stranger_judges_no_password_while_the_cluster_is_silent(lab, primaries):
    cluster, _ = put_stranger_at_first_node(lab, primaries=primaries)
    node = cluster.primaries[-1]
    proxy = lab.proxy(cluster, {"cluster": {"seeds": published(node), "timeout": "2s"}})
    node.kill()
    assert proxy.client().error("AUTH", "theirs").startswith("ERR node")
    node.start()
    wait_for(lambda: proxy.client()("AUTH", "ours") == "OK", "the node to judge")
    assert proxy.client().error("AUTH", "theirs").startswith("WRONGPASS")


def test_a_locked_stranger_judges_no_password_file(lab):
    cluster, _ = put_stranger_at_first_node(lab)
    file = lab.folder() / "password"
    file.write_text("ours")
    settings = {"seeds": list(map(published, cluster.primaries)), "password": None, "password_file": file}
    proxies = [lab.proxy(cluster, {"cluster": settings}) for _ in range(4)]
    file.write_text("theirs")
    for proxy in proxies:
        proxy.await_log("no node has accepted")
    cluster.everywhere("ACL", "SETUSER", "default", ">next")
    assert not any("took a new password" in proxy.log() for proxy in proxies)
    file.write_text("next")
    for proxy in proxies:
        proxy.await_log("took a new password")


def test_a_locked_stranger_does_not_close_an_open_cluster(lab):
    cluster, _ = put_stranger_at_first_node(lab, password=None)
    seeds = list(map(published, cluster.primaries))
    proxy = lab.proxy(cluster, {"cluster": {"seeds": seeds, "refresh_interval": "50ms"}})
    cluster.primaries[0].await_reads(10)
    assert proxy.client()("INCR", cluster.key_on(cluster.primaries[0])) == 1


@pytest.mark.parametrize("rules", [[], ["-cluster"]], ids=["may ask", "may not ask"])
def test_a_seed_outranks_a_locked_stranger(lab, rules):
    cluster, stranger = put_stranger_at_first_node(lab, *rules)
    key, seeds = cluster.key_on(cluster.primaries[0]), list(map(published, cluster.primaries))
    client = lab.proxy(cluster, {"cluster": {"seeds": seeds}}).client()
    assert client.pipeline([("AUTH", "app", "word"), ("INCR", key), ("KEYS", "*")]) == ["OK", 1, [key]]
    assert stranger.admin("DBSIZE") == 0


@pytest.mark.parametrize("rules", [[], ["-cluster"]], ids=["may ask", "may not ask"])
def test_a_stranger_that_knows_the_clients_user_gets_no_write(lab, rules):
    cluster, stranger = put_stranger_at_first_node(lab, *rules)
    settings = {"seeds": published(cluster.primaries[1]), "timeout": "2s"}
    client = lab.proxy(cluster, {"cluster": settings}).client()
    client.ok("AUTH", "app", "word")
    assert client.error("SET", cluster.key_on(cluster.primaries[0]), "v").startswith("ERR node")
    assert stranger.admin("DBSIZE") == 0


@pytest.mark.parametrize("host", [HOST, "localhost"], ids=["announced", "another name"])
@pytest.mark.parametrize("change", ["DELUSER own", "SETUSER own resetpass"])
def test_nodes_that_refuse_the_proxy_still_serve_new_links_of_clients(lab, host, change):
    cluster = lab.cluster(2, password="ours")
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">word", "~*", "+@all")
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">token", "~*", "+@all", "-cluster")
    seeds = [f"{host}:{node.port}" for node in cluster.primaries]
    settings = {"seeds": seeds, "user": "own", "password": "word", "sign_in_check": 0}
    proxy = lab.proxy(cluster, {"cluster": settings})
    client = proxy.client()
    cluster.everywhere("ACL", *change.split())
    assert client.error("AUTH", "theirs").startswith("WRONGPASS") and client("AUTH", "app", "token") == "OK"
    assert client("ACL", "SETUSER", "app", "resetpass") == "OK"
    assert [client("INCR", cluster.key_on(node)) for node in cluster.primaries] == [1, 1]


def test_one_node_without_the_proxys_user_serves_clients_that_may_ask_who_it_is(lab):
    cluster = lab.cluster(2, password="ours")
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">word", "~*", "+@all")
    client = lab.proxy(cluster, {"cluster": {"user": "own", "password": "word"}}).client()
    cluster.primaries[0].admin.ok("ACL", "DELUSER", "own")
    assert client.pipeline([("AUTH", "ours"), ("INCR", cluster.key_on(cluster.primaries[0]))]) == ["OK", 1]


def test_a_stranger_that_lets_anybody_in_without_rights_judges_no_password(lab):
    cluster, stranger = put_stranger_at_first_node(lab, primaries=1)
    stranger.admin.ok("ACL", "SETUSER", "app", "resetpass", ">theirs")
    stranger.admin.ok("ACL", "SETUSER", "default", "nopass", "-@all")
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">word", *EVERYTHING)
    client = lab.proxy(cluster, {"cluster": {"seeds": published(cluster.primaries[0]), **OWN}}).client()
    assert client.error("AUTH", "app", "theirs").startswith("WRONGPASS")
    assert client.pipeline([("AUTH", "app", "word"), ("INCR", "a")]) == ["OK", 1]
    assert cluster.primaries[0].admin("GET", "a") == b"1"


def replace_with_stranger(lab, node, *rules):
    node.kill()
    stranger = lab.keep(Node(node.port, lab.folder(), password="theirs"))
    stranger.configure({})
    stranger.start()
    stranger.admin.ok("ACL", "SETUSER", "default", *rules)


@pytest.mark.parametrize("rules", [[], ["-cluster"]], ids=["may ask", "may not ask"])
def test_a_stranger_at_a_seed_is_not_believed_while_the_other_node_is_silent(lab, rules):
    cluster = lab.cluster(2, password="ours", options={"cluster-node-timeout": 60_000})
    proxy, (gone, silent) = lab.proxy(cluster, {"cluster": {"timeout": "1s"}}), cluster.primaries
    replace_with_stranger(lab, gone, *rules)
    proxy.await_log("may be another server")
    silent.freeze()
    proxy.await_log("cannot read the cluster's topology")
    assert isinstance(proxy.client()("AUTH", "theirs"), Error)


@pytest.mark.parametrize("seed_lives", [True, False], ids=["seed is a replica", "seed is gone"])
def test_a_new_primary_without_the_proxys_user_judges_passwords(lab, seed_lives):
    cluster = lab.cluster(1, replicas=True, password="ours")
    former = cluster.primaries[0]
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">word", *EVERYTHING)
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">token", *EVERYTHING)
    proxy = lab.proxy(cluster, {"cluster": {**OWN, "refresh_interval": "50ms"}})
    if seed_lives:
        cluster.replica[former].admin.ok("ACL", "DELUSER", "own")
    primary = cluster.fail_over(former)
    proxy.await_log("slots changed owner")
    if not seed_lives:
        primary.await_reads()
        former.kill()
        primary.admin.ok("ACL", "DELUSER", "own")
    client = proxy.client()
    assert client.pipeline([("AUTH", "app", "token"), ("INCR", "a")]) == ["OK", 1]
    primary.admin.ok("ACL", "SETUSER", "app", "off")
    assert client.is_closed()


def test_a_stranger_that_gives_itself_away_is_not_believed_even_in_a_lockout(lab):
    cluster = lab.cluster(1, password="ours")
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "1s"}})
    replace_with_stranger(lab, cluster.primaries[0])
    client = proxy.client()
    wait_for(lambda: client.error("AUTH", "ours").startswith("WRONGPASS"), "the lockout")
    assert "cluster support disabled" in client.error("AUTH", "theirs")


def cluster_with_users(lab, *rules):
    options = {"cluster-node-timeout": 60_000, "cluster-require-full-coverage": "no"}
    cluster = lab.cluster(2, password="ours", options=options)
    cluster.everywhere("ACL", "SETUSER", "own", "on", ">word", *EVERYTHING)
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">token", *EVERYTHING, *rules)
    return cluster


def lock_out_unnoticed(lab, cluster, proxy, how):
    """The second primary gives no refusal at the address where it last let the proxy in."""
    first, second = cluster.primaries
    second.await_reads()
    if how == "is down":
        second.kill()
    elif how == "is mapped":
        relay = lab.keep(Relay(lab.port(), second, 0))
        proxy.reload({"cluster": {"address_map": f"{second.address}={relay.address}"}})
    else:
        lab.relay(cluster, second)
        second.await_reads(3)
    living = [first] if how == "is down" else [first, second]
    for node in living:
        node.admin.ok("ACL", "DELUSER", "own")
        node.admin.ok("CLIENT", "KILL", "TYPE", "normal")
    return living


@pytest.mark.parametrize("how", ["is down", "is mapped", "has moved"])
def test_a_node_that_tells_a_user_who_it_is_judges_passwords(lab, how):
    cluster = cluster_with_users(lab)
    node = cluster.primaries[0]
    settings = {**OWN, "seeds": node.address, "refresh_interval": "50ms", "timeout": "5s"}
    proxy = lab.proxy(cluster, {"cluster": settings})
    living = lock_out_unnoticed(lab, cluster, proxy, how)
    client = proxy.client()
    assert client.pipeline([("AUTH", "app", "token"), ("INCR", cluster.key_on(node))]) == ["OK", 1]
    assert client.error("AUTH", "app", b"\xff\r\n").startswith("WRONGPASS")
    for each in living:
        each.admin.ok("ACL", "SETUSER", "app", "off")
    assert client.is_closed()


def leave_no_judge(cluster):
    """One primary dies, and the other refuses the proxy and drops the spare links that know who it is."""
    node, gone = cluster.primaries
    gone.await_reads()
    gone.kill()
    node.admin.ok("ACL", "DELUSER", "own")
    for line in node.admin("CLIENT", "LIST").splitlines():
        if b" cmd=auth " in line:
            node.admin("CLIENT", "KILL", "ID", line.split()[0].removeprefix(b"id="))


IMPATIENT = {**OWN, "refresh_interval": "50ms", "timeout": "2s"}


def test_idle_users_are_judged_though_no_server_can_say_who_it_is(lab):
    """They are more than are tried at once."""
    cluster = cluster_with_users(lab)
    node, names = cluster.primaries[0], [f"user{number}" for number in range(40)]
    proxy, key = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": IMPATIENT}), cluster.key_on(node)
    clients = [proxy.client() for _ in names]
    for name, client in zip(names, clients):
        cluster.everywhere("ACL", "SETUSER", name, "on", ">token", *EVERYTHING, "-cluster")
        assert client.pipeline([("AUTH", name, "token"), ("SET", key, name)]) == ["OK", "OK"]
    node.await_reads(80)  # by when their links have long been quiet
    leave_no_judge(cluster)
    for name in names[-4:]:
        node.admin.ok("ACL", "SETUSER", name, "off")
    assert all(client.is_closed() for client in clients[-4:])
    assert {client("GET", key) for client in clients[:-4]} == {names[-1].encode()}
    assert proxy.client().pipeline([("AUTH", names[0], "token"), ("WATCH", key)]) == ["OK", "OK"]


@pytest.mark.parametrize("command", ["GET", "BLPOP"], ids=["tracks keys", "only blocks"])
def test_a_disabled_user_without_a_shared_link_is_shut_out_too(lab, command):
    cluster = cluster_with_users(lab, "-cluster")
    node = cluster.primaries[0]
    client, key = lab.proxy(cluster, {"cluster": IMPATIENT}).client(), cluster.key_on(node)
    client.ok("HELLO", 3, "AUTH", "app", "token")
    assert command == "BLPOP" or client("CLIENT", "TRACKING", "on") == "OK"

    def is_served():
        try:
            return not isinstance(client(command, key, *([0.01] if command == "BLPOP" else [])), Error)
        except ConnectionError:
            return False

    assert is_served()
    leave_no_judge(cluster)
    assert is_served()
    node.admin.ok("ACL", "SETUSER", "app", "off")
    wait_for(lambda: not is_served(), "the client to be shut out")
    assert client.is_closed()


@pytest.mark.parametrize("delay", [0, 0.15], ids=["near", "late for every read"])
def test_one_node_without_the_proxys_user_serves_any_client_while_a_link_knows_it(lab, delay):
    cluster = cluster_with_users(lab, "-cluster")
    node = cluster.primaries[0]
    relay = lab.relay(cluster, node)
    client, key = lab.proxy(cluster, {"cluster": OWN}).client(), cluster.key_on(node)
    assert client.pipeline([("AUTH", "app", "token"), ("RPUSH", key, 1)]) == ["OK", 1]
    node.await_reads(2)
    relay.delay = delay
    node.admin.ok("ACL", "DELUSER", "own")
    assert client("BLPOP", key, 1) == [key, b"1"]


def test_a_quiet_link_vouches_without_a_read_that_a_hung_node_holds_up(lab):
    cluster = cluster_with_users(lab, "-cluster")
    node, hung = cluster.primaries
    client = lab.proxy(cluster, {"cluster": {**OWN, "timeout": "1s", "sign_in_check": "1h"}}).client()
    assert client.pipeline([("AUTH", "app", "token"), ("GET", cluster.key_on(node))]) == ["OK", None]
    hung.await_reads(1)
    hung.freeze()
    node.admin.ok("ACL", "DELUSER", "own")
    wait_for(lambda: re.search(rb" idle=[4-9] .* cmd=get ", node.admin("CLIENT", "LIST")), "a quiet link")
    assert client("WATCH", cluster.key_on(node)) == "OK"


@pytest.mark.parametrize("differs_in", ["port", "name"])
def test_a_link_to_a_node_vouches_for_no_other_address(lab, differs_in):
    """An ingress may choose the server by the name."""
    cluster = cluster_with_users(lab, "-cluster")
    node, stranger = cluster.primaries[0], lab.node(password="theirs")
    stranger.admin.ok("ACL", "SETUSER", "app", "on", ">token", *EVERYTHING, "-cluster")
    proxy = lab.proxy(cluster, {"cluster": {**IMPATIENT, "seeds": cluster.primaries[1].address}})
    client, key = proxy.client(), cluster.key_on(node)
    assert client.pipeline([("AUTH", "app", "token"), ("RPUSH", key, 1)]) == ["OK", 1]
    node.admin.ok("ACL", "DELUSER", "own")
    address = stranger.address if differs_in == "port" else f"localhost:{node.port}"
    proxy.reload({"cluster": {"address_map": f"{node.address}={address}"}})
    assert client("LLEN", key) == 1
    assert "may be another server" in client.error("BLPOP", key, 0.01)


def behind_a_balancer(lab):
    """It can send new connections to a stranger, and keeps the old ones."""
    cluster = cluster_with_users(lab, "-cluster")
    node, stranger = cluster.primaries[0], lab.node(password="theirs")
    stranger.admin.ok("ACL", "SETUSER", "app", "on", ">token", *EVERYTHING, "-cluster")
    balancer = lab.relay(cluster, node)
    client = lab.proxy(cluster, {"cluster": {**IMPATIENT, "seeds": cluster.primaries[1].address}}).client()
    assert client.pipeline([("AUTH", "app", "token"), ("GET", cluster.key_on(node))]) == ["OK", None]
    node.await_reads()
    balancer.node = stranger
    return cluster, client, stranger, balancer


def test_no_link_vouches_while_the_node_lets_the_proxy_in(lab):
    cluster, client, stranger, _ = behind_a_balancer(lab)
    client.ok("HELLO", 3)
    assert "may be another server" in client.error("INCR", cluster.key_on(cluster.primaries[0]))
    assert stranger.admin("DBSIZE") == 0


def test_a_vouch_ends_when_the_node_lets_the_proxy_in_again(lab):
    cluster, client, stranger, balancer = behind_a_balancer(lab)
    node = cluster.primaries[0]
    node.admin.ok("CLIENT", "KILL", "USER", "own")
    client.ok("HELLO", 3)
    assert client("INCR", cluster.key_on(node)) == 1 and stranger.admin("DBSIZE") == 1
    balancer.node = node
    wait_for(lambda: b"user=app" not in stranger.admin("CLIENT", "LIST"), "the stranger to be left")
    assert client("EXISTS", cluster.key_on(node)) == 0


def test_a_disabled_anonymous_user_is_shut_out_though_no_server_can_say_who_it_is(lab):
    cluster = cluster_with_users(lab, "-cluster")
    node = cluster.primaries[0]
    anonymous = {"anonymous_user": "app", "anonymous_password": "token"}
    client = lab.proxy(cluster, {"proxy": anonymous, "cluster": IMPATIENT}).client()
    key = cluster.key_on(node)
    assert client("INCR", key) == 1
    leave_no_judge(cluster)
    assert client("INCR", key) == 2
    node.admin.ok("ACL", "SETUSER", "app", "off")
    wait_for(lambda: str(client("GET", key)).startswith("NOAUTH"), "the user to be refused")
    node.admin.ok("ACL", "SETUSER", "app", "on")
    wait_for(lambda: client("GET", key) == b"2", "the user to be let in again")


def test_a_strangers_refusal_closes_no_client(lab):
    cluster, stranger = put_stranger_at_first_node(lab)
    stranger.admin.ok("ACL", "DELUSER", "app")
    node = cluster.primaries[1]
    settings = {"seeds": published(node), "sign_in_check": "10ms", "timeout": "1s"}
    proxy = lab.proxy(cluster, {"cluster": settings})
    client = proxy.client()
    client.ok("AUTH", "app", "word")
    stranger.admin.ok("ACL", "LOG", "RESET")
    node.freeze()
    wait_for(lambda: any(b"app" in entry for entry in stranger.admin("ACL", "LOG")), "the stranger's refusal")
    assert proxy.client().error("AUTH", "app", "word").startswith("ERR node")
    node.thaw()
    wait_for(lambda: client("INCR", cluster.key_on(node)) == 1, "the node to serve")


def test_a_new_link_that_learns_who_answers_does_not_wait_for_a_hung_node(lab):
    cluster = cluster_with_users(lab)
    node, hung = cluster.primaries
    proxy = lab.proxy(cluster, {"cluster": {**OWN, "refresh_interval": "60s"}})
    client = proxy.client()
    client.ok("AUTH", "app", "token")
    hung.freeze()
    node.admin.ok("ACL", "SETUSER", "own", "resetpass")
    assert client("WATCH", cluster.key_on(node)) == "OK"
    assert "cannot read the cluster's topology" not in proxy.log()  # as a read would have found


def test_a_lockout_leaves_the_nodes_verdicts_as_they_are(lab):
    cluster = cluster_with_users(lab, "-cluster")
    proxy = lab.proxy(cluster, {"cluster": OWN})
    cluster.everywhere("ACL", "DELUSER", "own")
    client = proxy.client()
    assert client.error("AUTH", "app", "wrong") == cluster.primaries[0].admin.error("AUTH", "app", "wrong")
    assert client("AUTH", "app", "token") == "OK"
    assert client.error("AUTH", "app", "wrong").startswith("WRONGPASS") and client("INCR", "a") == 1


@pytest.mark.parametrize("command", ["CLIENT TRACKING on", "SUBSCRIBE news"])
def test_links_to_a_stranger_end_with_the_lockout(lab, command):
    cluster, stranger = put_stranger_at_first_node(lab, "&*", "-cluster", primaries=1)
    node = cluster.primaries[0]
    node.admin.ok("ACL", "SETUSER", "own", "on", ">word", *EVERYTHING)
    proxy = lab.proxy(cluster, {"cluster": {"seeds": published(node), **OWN}})
    node.admin.ok("ACL", "SETUSER", "own", "resetpass")
    proxy.await_log("refused the proxy's own user")
    client = proxy.client()
    client.ok("HELLO", 3, "AUTH", "app", "word")
    client.ok(*command.split())
    assert client("INCR", "a") == 1 and stranger.admin("GET", "a") == b"1"
    node.admin.ok("ACL", "SETUSER", "own", ">word")
    wait_for(lambda: b"user=app" not in stranger.admin("CLIENT", "LIST"), "the stranger to be left")


class OnceAstray:
    """As a relay's node, it sends one connection to the stranger."""

    def __init__(self, stranger, node):
        self.ports = itertools.chain([stranger.port], itertools.repeat(node.port))

    @property
    def port(self):
        return next(self.ports)


@pytest.mark.parametrize("is_stranger", [True, False], ids=["stranger", "node"])
def test_a_primary_that_no_read_has_asked_is_asked_before_a_link_vouches(lab, is_stranger):
    cluster, stranger = cluster_with_users(lab, "-cluster"), lab.node(password="theirs")
    stranger.admin.ok("ACL", "SETUSER", "app", "on", ">token", *EVERYTHING, "-cluster")
    node, seed = cluster.primaries
    balancer = lab.relay(cluster, node)
    proxy = lab.proxy(cluster, {"cluster": {**OWN, "seeds": seed.address, "refresh_interval": "1h"}})
    client, key = proxy.client(), cluster.key_on(node)
    assert client.pipeline([("AUTH", "app", "token"), ("RPUSH", key, 1)]) == ["OK", 1]
    if is_stranger:
        balancer.node = OnceAstray(stranger, node)
    else:
        node.admin.ok("ACL", "DELUSER", "own")
    assert client("BLPOP", key, 1) == [key, b"1"]
    assert bool(stranger.admin("ACL", "LOG")) == is_stranger
