"""Nodes that lack commands, as those of hosted services do, and seeds that are not what respan needs."""

import pytest

from harness import Error, Lab, wait_for

UNKNOWN = b"-ERR unknown command\r\n"
EAGER = {"refresh_interval": "20ms"}


@pytest.fixture(scope="module")
def faked_cluster():
    with Lab() as lab:
        cluster = lab.cluster(1)
        yield cluster, lab.fake_node(cluster)


@pytest.fixture
def fake(faked_cluster):
    cluster, fake = faked_cluster
    cluster.flush()
    yield fake
    fake.behave()
    fake.node.admin.ok("ACL", "SETUSER", "default", "on", "nopass", "+@all")


def start(lab, seed, wait=True, **settings):
    return lab.proxy(None, {"cluster": {"seeds": seed.address, **EAGER, **settings}}, wait=wait)


def await_complaint(proxy, *phrases):
    """Both the log and the clients are told."""
    wait_for(lambda: all(phrase in proxy.client().error("GET", "a") for phrase in phrases), f"{phrases}")
    for phrase in phrases:
        proxy.await_log(phrase)


@pytest.mark.parametrize("missing", ["CLUSTER MYID", "RESET", "HELLO", "COMMAND COUNT", "PING", "AUTH"])
def test_an_open_cluster_is_served_without(lab, fake, missing):
    fake.on(missing, UNKNOWN)
    client = start(lab, fake).client()
    fake.node.await_reads()
    assert client("INCR", "a") == 1
    assert not fake.received("RESET") and fake.node.calls("command") == 1


def test_the_command_table_is_read_with_a_subcommand_alone(lab, fake):
    fake.node.admin.ok("ACL", "SETUSER", "default", "-command", "+command|info")
    client = start(lab, fake).client()
    fake.node.await_reads()
    assert client("MSET", "a", 1, "b", 2) == "OK" and fake.node.calls("command|info") == 1


def test_a_refused_command_table_names_the_right_and_is_asked_for_again(lab, fake):
    fake.node.admin.ok("ACL", "SETUSER", "default", "-command")
    proxy = start(lab, fake, wait=False)
    await_complaint(proxy, "+command")
    fake.node.admin.ok("ACL", "SETUSER", "default", "+command")
    proxy.await_routing()


@pytest.mark.any_server
def test_a_stranger_is_noticed_without_cluster_myid(lab, fake, cluster):
    fake.on("CLUSTER MYID", UNKNOWN)
    proxy = start(lab, fake, refresh_interval="1h", timeout="500ms")
    proxy.reload({"cluster": {"seeds": f"127.0.0.1:{lab.port()}"}})
    view = cluster.primaries[0].admin.ok("CLUSTER", "NODES")
    fake.on("CLUSTER NODES", b"$%d\r\n%s\r\n" % (len(view), view))
    fake.cut()
    wait_for(lambda: "another node answers" in str(proxy.client()("GET", "a")), "the stranger to be noticed")
    assert proxy.client().error("SET", "a", 1).endswith("was not run") and fake.node.calls("set") == 0


@pytest.mark.parametrize("missing", ["RESET", "AUTH"])
def test_access_follows_the_password_with_few_refusals_in_the_log_of_the_node(lab, fake, missing):
    fake.on(missing, UNKNOWN)
    client, admin = start(lab, fake).client(), fake.node.admin
    fake.node.await_reads()  # The proxy has no password, so it reads on only by a link that it has by now.
    for _ in range(2):
        admin.pipeline([("ACL", "LOG", "RESET"), ("ACL", "SETUSER", "default", ">word")])
        wait_for(lambda: isinstance(client("PING"), Error), "a password to be asked for")
        fake.node.await_reads()
        assert client.error("PING").startswith("NOAUTH")
        assert sum(entry[1] for entry in admin("ACL", "LOG")) <= 1
        admin.ok("ACL", "SETUSER", "default", "nopass")
        wait_for(lambda: client("PING") == "PONG", "clients to be let in")


def test_a_certificate_signs_in_the_proxy_and_none_of_its_clients(lab, server_has_tls):
    authority = lab.authority()
    cluster = lab.cluster(1, tls=authority)
    node, shown = cluster.primaries[0], authority.issue(user="respan")
    if isinstance(node.admin("CONFIG", "SET", "tls-auth-clients-user", "CN"), Error):
        pytest.skip("the server has no sign-in by certificate")
    node.admin.ok("ACL", "SETUSER", "respan", "on", "~*", "+@all")
    node.admin.ok("ACL", "SETUSER", "app", "on", ">word", "~*", "+@all")
    node.admin.ok("ACL", "SETUSER", "default", "-cluster|myid", "-command")
    settings = {**EAGER, "tls_cert_file": shown.cert_file, "tls_key_file": shown.key_file}
    client = lab.proxy(cluster, {"cluster": settings}).client()
    assert client("ACL", "WHOAMI") == b"default" and client.error("COMMAND", "COUNT").startswith("NOPERM")
    node.admin.ok("ACL", "SETUSER", "default", ">admin")
    client = lab.proxy(cluster, {"cluster": settings}).client()
    node.await_reads(20)
    assert client.error("GET", "a").startswith("NOAUTH")
    assert client.pipeline([("AUTH", "app", "word"), ("INCR", "a"), ("SCAN", 0)]) == ["OK", 1, [b"0", [b"a"]]]
    assert sum(entry[1] for entry in node.admin("ACL", "LOG") if entry[3] == b"auth") <= 4


@pytest.mark.any_server
def test_redis_6_is_told_which_version_is_needed(lab, fake):
    """Its COMMAND has seven fields to an entry."""
    fake.on("HELLO", b"*4\r\n$6\r\nserver\r\n$5\r\nredis\r\n$7\r\nversion\r\n$6\r\n6.2.16\r\n")
    fake.on("COMMAND COUNT", b":1\r\n")
    fake.on("COMMAND", b"*1\r\n*7\r\n$3\r\nget\r\n:2\r\n*0\r\n:1\r\n:1\r\n:1\r\n*0\r\n")
    before = fake.received().count([b"COMMAND"])
    await_complaint(start(lab, fake, wait=False), "6.2.16", "needs Redis 7.0 or later")
    fake.node.await_reads(2)
    assert fake.received().count([b"COMMAND"]) == before + 1


def test_a_standalone_server_is_called_one(lab, standalone):
    await_complaint(start(lab, standalone, wait=False), "standalone server", "node of a cluster")


def test_a_missing_password_is_named_although_another_seed_is_down(lab, fake):
    fake.node.admin.ok("ACL", "SETUSER", "default", ">word")
    proxy = start(lab, fake, wait=False, seeds=[fake.address, f"127.0.0.1:{lab.port()}"])
    await_complaint(proxy, "NOAUTH", "password in [cluster]")


def test_a_tls_port_is_suspected(lab, server_has_tls):
    await_complaint(start(lab, lab.node(tls=lab.authority()), wait=False), "tls = yes")


def test_a_port_without_tls_is_suspected(lab, standalone):
    await_complaint(start(lab, standalone, wait=False, tls=True, timeout="300ms"), "tls = no")


def test_tls_is_not_suspected_once_the_cluster_has_answered(lab):
    node = lab.cluster(1).primaries[0]
    proxy = start(lab, node, timeout="200ms")
    node.await_reads(100)  # by when the seed is forgotten
    node.freeze()
    wait_for(lambda: proxy.log().count("did not answer a new connection") >= 2, "the node and the seed")
    assert "tls = " not in proxy.log()
