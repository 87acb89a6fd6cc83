"""A verdict belongs to the password that was sent, and access is open only on proof."""

import hashlib
import resource
import select

import pytest

from harness import Error, Lab, numbered, wait_for

INCREMENT = "return redis.call('incr', KEYS[1])"
SHA = hashlib.sha1(INCREMENT.encode()).hexdigest()


@pytest.fixture(scope="module")
def closed_cluster():
    with Lab() as lab:
        yield lab.cluster(password="admin", options={"cluster-node-timeout": 60_000})


@pytest.fixture
def cluster(closed_cluster):
    closed_cluster.flush()
    return closed_cluster


def add_user(cluster, name, *rules):
    cluster.everywhere("ACL", "SETUSER", name, "reset", "on", f">{name}-secret", *rules)
    return name, f"{name}-secret"


def signed_in(proxy, *credentials):
    client = proxy.client()
    client.ok("AUTH", *credentials)
    return client


@pytest.mark.threads
def test_a_crowd_with_right_and_wrong_passwords_gets_each_its_own_verdict(lab, cluster):
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 16384), most))
    users = [add_user(cluster, f"user{n}", "+@all") for n in range(50)]
    proxy = lab.proxy(cluster)
    clients = [proxy.client() for _ in range(1000)]
    proxy.freeze()
    for n, client in enumerate(clients):
        name, password = users[n % 50]
        client.send("AUTH", name, password if n % 3 else f"wrong{n % 200}")
        client.send("ACL", "WHOAMI")
    proxy.thaw()
    for n, client in enumerate(clients):
        verdict, user = client.read(), client.read()
        if n % 3:
            assert (verdict, user) == ("OK", users[n % 50][0].encode())
        else:
            assert verdict.startswith("WRONGPASS") and user.startswith("NOAUTH")


def test_clients_that_wait_with_the_same_password_share_a_verdict(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"refresh_interval": "1m"}})
    clients = [proxy.client() for _ in range(500)]
    assert all(client.error("PING") for client in clients)
    before = cluster.calls("auth")
    proxy.freeze()
    for client in clients:
        client.send("AUTH", "admin")
    proxy.thaw()
    assert {client.read() for client in clients} == {"OK"}
    assert cluster.calls("auth") - before < 250


def test_no_auth_is_ever_behind_an_unanswered_command(lab):
    """Whether a server then drops the reply depends on its version, so this looks at the wire."""
    cluster = lab.cluster(1)
    own, app = add_user(cluster, "own", "+@all"), add_user(cluster, "app", "~*", "&*", "+@all")
    fake, offences = lab.fake_node(cluster), []

    def one_at_a_time(connection):
        with fake.node.client() as upstream:
            while burst := connection.recv(1 << 20):
                select.select([connection], [], [], 0.01)
                offences.extend([burst] * (burst.find(b"\r\n$4\r\nAUTH\r\n", 3) > 0))
                upstream.write(burst)
                while select.select([upstream.socket], [], [], 0.02)[0]:
                    connection.sendall(upstream.socket.recv(1 << 20))

    fake.serve = one_at_a_time
    proxy = lab.proxy(cluster, {"cluster": {"user": own[0], "password": own[1]}})
    clients = [proxy.client() for _ in range(6)]
    for n, client in enumerate(clients):
        client.send("AUTH", "app", app[1] if n % 2 else f"wrong{n}")
    assert [client.read() == "OK" for client in clients] == [False, True] * 3
    assert clients[1].pipeline([("HELLO", 3), ("INCR", "a")])[1] == 1 and clients[0]("INCR", "a") == 2
    reads = fake.node.calls("cluster|nodes")
    wait_for(lambda: fake.node.calls("cluster|nodes") > reads + 1, "two more reads of the topology")
    assert not offences


def test_disabling_one_of_several_users_closes_only_its_clients(lab, cluster):
    proxy = lab.proxy(cluster)
    clients = [signed_in(proxy, *add_user(cluster, f"user{n}", "+@all")) for n in range(6)]
    for n in (1, 4):
        cluster.everywhere("ACL", "SETUSER", f"user{n}", "off")
    assert clients[1].is_closed() and clients[4].is_closed()
    assert [clients[n]("ACL", "WHOAMI") for n in (0, 2, 3, 5)] == [b"user0", b"user2", b"user3", b"user5"]


def test_a_node_that_lacks_the_user_says_so(lab, cluster):
    proxy, app = lab.proxy(cluster), add_user(cluster, "app", "~*", "+@all")
    before = {node: node.calls("auth") for node in cluster.primaries}
    clients = [signed_in(proxy, *app) for _ in range(20)]
    unasked = min(cluster.primaries, key=lambda node: node.calls("auth") - before[node])
    unasked.admin.ok("ACL", "DELUSER", "app")
    assert clients[0].error("GET", cluster.key_on(unasked)).startswith("WRONGPASS")


def test_signing_in_needs_no_private_link(lab, cluster):
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "limits": {"private_links": 1}})
    watching = signed_in(proxy, "admin")
    watching.ok("WATCH", "a")
    assert "private links" in signed_in(proxy, "admin").error("WATCH", "b")


def test_a_huge_password_is_not_kept(lab, cluster):
    client = signed_in(lab.proxy(cluster), "admin")
    assert "unauthenticated_bulk_length" in client.error("AUTH", "x" * 100_000)


@pytest.mark.parametrize("disabled", ["RESET", "HELLO"])
def test_a_cluster_that_cannot_prove_that_it_is_open_is_closed(lab, disabled):
    proxy = lab.proxy(lab.cluster(1, password="admin", options={"rename-command": f'{disabled} ""'}))
    for command in ("PING", "GET a", "PROXY COMMANDS"):
        assert proxy.client().error(*command.split()).startswith("NOAUTH"), command
    assert signed_in(proxy, "admin")("INCR", "a") == 1


def test_one_node_with_a_password_closes_the_cluster_whichever_are_asked(lab):
    cluster = lab.cluster(7)
    client = lab.proxy(cluster, {"cluster": {"refresh_interval": "20ms"}}).client()
    locked, other = cluster.primaries[-1], cluster.primaries[0]
    locked.admin.ok("CONFIG", "SET", "requirepass", "new")
    wait_for(lambda: isinstance(client("PROXY", "HELP"), Error), "a password to be asked for")
    reads = other.calls("cluster|nodes")
    while other.calls("cluster|nodes") < reads + 5:
        assert client.error("PROXY", "HELP").startswith("NOAUTH")


def exec_of(client, *commands):
    return client.pipeline([["MULTI"], *commands, ["EXEC"]])[-1]


@pytest.mark.parametrize("name", ["EVALSHA", "EVALSHA_RO"])
@pytest.mark.parametrize("rules", [["~*", "+@all", "-{}"], ["~*", "+@all", "-{}", "(~other +{})"]])
def test_a_rewritten_evalsha_needs_its_own_right(lab, cluster, name, rules):
    proxy = lab.proxy(cluster)
    sha = signed_in(proxy, "admin").ok("SCRIPT", "LOAD", "return 1")
    client = signed_in(proxy, *add_user(cluster, "app", *(rule.format(name) for rule in rules)))
    aborted = exec_of(client, ("INCR", "a"), (name, sha, 1, "a"))
    assert aborted.startswith("EXECABORT") and "NOPERM" in aborted
    assert client("GET", "a") is None


def test_evalsha_in_a_transaction_does_without_the_right_to_eval(lab, cluster):
    proxy = lab.proxy(cluster)
    signed_in(proxy, "admin").ok("SCRIPT", "LOAD", INCREMENT)
    client = signed_in(proxy, *add_user(cluster, "app", "~*", "+@all", "-eval"))
    assert exec_of(client, ("EVALSHA", SHA, 1, "a"), ("EVALSHA", SHA, 1, "a")) == [1, 2]


def test_a_forbidden_command_that_the_proxy_answers_aborts_its_transaction(lab, cluster):
    client = signed_in(lab.proxy(cluster), *add_user(cluster, "app", "~*", "+@all", "-client|setname"))
    replies = client.pipeline([["MULTI"], ("INCR", "a"), ("CLIENT", "SETNAME", "x"), ["EXEC"], ("GET", "a")])
    assert replies[2].startswith("NOPERM") and replies[3].startswith("EXECABORT") and replies[4] is None


def test_only_a_script_that_a_node_has_taken_enters_or_leaves_the_cache(lab, cluster):
    proxy = lab.proxy(cluster)
    admin = signed_in(proxy, "admin")
    denied = signed_in(proxy, *add_user(cluster, "app", "~*", "+@all", "-eval", "-script"))
    for command in [("EVAL", INCREMENT, 1, "a"), ("SCRIPT", "LOAD", INCREMENT)]:
        denied.error(*command)
        exec_of(denied, command)
        admin.pipeline([["MULTI"], command, ["DISCARD"]])
    admin.error("EVAL", INCREMENT, 2, "a")
    assert admin("SCRIPT", "EXISTS", SHA) == [0]
    admin.ok("EVAL", INCREMENT, 1, "a")
    denied.error("EVAL", INCREMENT, 1, "a")
    assert [admin("EVALSHA", SHA, 1, key) for key in numbered(6)] == [1] * 6


def test_a_watch_after_signing_in_again_needs_the_new_user_s_right(lab, cluster):
    client = signed_in(lab.proxy(cluster), "admin")
    client.ok("WATCH", "a")
    client.ok("AUTH", *add_user(cluster, "app", "~*", "+@all", "-watch"))
    assert client.error("WATCH", "{a}b").startswith("NOPERM")


def test_an_open_cluster_without_hello_is_still_served(lab):
    assert lab.proxy(lab.cluster(1, options={"rename-command": 'HELLO ""'})).client()("INCR", "a") == 1
