"""Hosted services bar commands to every account. Here an ACL does, or a stand-in for the node."""

import pytest

from harness import Client, Cluster, Error, Iteration, Lab, Proxy, numbered, wait_for

BARRED = {
    "elasticache": ["CONFIG", "MIGRATE", "DEBUG", "SAVE"],
    "memorystore": ["ACL", "CONFIG", "CLIENT UNBLOCK"],
    "enterprise": ["CLUSTER COUNTKEYSINSLOT", "CLUSTER GETKEYSINSLOT", "ASKING", "ACL DRYRUN"],
}


@pytest.fixture
def cluster(locked_cluster: Cluster) -> Cluster:
    locked_cluster.flush()
    return locked_cluster


def set_user(cluster: Cluster, name: str, *rules: str) -> None:
    cluster.everywhere("ACL", "SETUSER", name, "reset", "on", ">word", "~*", "&*", *rules)


def proxy_without(lab: Lab, cluster: Cluster, *rights: str) -> Proxy:
    set_user(cluster, "own", "+@all", *(f"-{right}" for right in rights))
    return lab.proxy(cluster, {"cluster": {"user": "own", "password": "word", "timeout": "1m"}})


def client_with(proxy: Proxy, cluster: Cluster, rules: str) -> Client:
    set_user(cluster, "app", *rules.split())
    client = proxy.client()
    client.ok("AUTH", "app", "word")
    return client


def use_every_family(client: Client, other: Client) -> None:
    keys = set(numbered(50))
    client.ok("MSET", *(word for key in keys for word in (key, 1)))
    assert set(client("KEYS", "*")) == keys and client("DBSIZE") == 50
    Iteration(client).finish().verify(keys)
    assert client.pipeline([["MULTI"], ("SET", "{t}a", 1), ["EXEC"]])[-1] == ["OK"]
    assert client("KEYS", "{t}*") == [b"{t}a"]
    assert client("WAIT", 0, 0) == 0
    assert client("EVAL", "return redis.call('KEYS', ARGV[1])", 0, "{t}*") == [b"{t}a"]

    other.send("BLPOP", "jobs", 0)
    wait_for(lambda: client.info("clients")["blocked_clients"] == "1", "the pop to block")
    other.close()
    wait_for(lambda: client.info("clients")["blocked_clients"] == "0", "the pop to end")
    assert client.pipeline([("RPUSH", "jobs", 1), ("BLPOP", "jobs", 1)]) == [1, [b"jobs", b"1"]]
    assert client("MONITOR") == "OK"


@pytest.mark.parametrize("service", BARRED)
def test_a_service_that_denies_commands(lab: Lab, cluster: Cluster, service: str) -> None:
    rights = [command.replace(" ", "|") for command in BARRED[service]]
    proxy = proxy_without(lab, cluster, *rights)
    rules = " -".join(["+@all", *rights])
    use_every_family(client_with(proxy, cluster, rules), client_with(proxy, cluster, rules))


@pytest.mark.any_server
@pytest.mark.parametrize("error", [b"-ERR unknown command\r\n", b"-ERR command is not allowed\r\n"])
def test_a_service_that_lacks_commands(lab: Lab, error: bytes) -> None:
    cluster = lab.cluster(1)
    fake = lab.fake_node(cluster)
    for command in set().union(*BARRED.values()):
        fake.on(command, error)
    proxy = lab.proxy(cluster)
    client = proxy.client()
    for command, right in [("RELOAD", "CONFIG SET"), ("CONFIG", "CONFIG GET")]:
        assert right in client.error("PROXY", command)
    assert "reloaded" not in proxy.log()
    assert client.error("CLIENT", "UNBLOCK", 1) == error[1:-2].decode()
    client.ok("SET", "{t}a", 1)
    assert client("KEYS", "*") == client("KEYS", "{t}*") == [b"{t}a"]


@pytest.mark.any_server
def test_no_unknown_error_is_leave_to_administer(lab: Lab) -> None:
    cluster = lab.cluster(1)
    fake = lab.fake_node(cluster)
    for command in ("CONFIG", "CLIENT KILL"):
        fake.on(command, b"-FORBIDDEN on this service\r\n")
    client = lab.proxy(cluster).client()
    for command in ("PROXY RELOAD", "PROXY CONFIG", "CLIENT KILL TYPE normal"):
        assert "FORBIDDEN" in client.error(*command.split()), command


@pytest.mark.parametrize("others", ["+@all", "+@all -discard", "+@all -multi", "-@all"])
def test_rights_to_keys_and_monitor_are_known_without_acl(lab: Lab, cluster: Cluster, others: str) -> None:
    keys, proxy = cluster.load(numbered(20)), proxy_without(lab, cluster, "acl")
    client = client_with(proxy, cluster, f"{others} +keys +monitor +get")
    runs = cluster.calls("keys")
    assert [set(client("KEYS", "*")) for _ in range(2)] == [keys] * 2
    assert cluster.calls("keys") - runs == (0 if others in ("+@all", "+@all -discard") else 2)
    assert client("GET", min(keys)) not in (None, "QUEUED")
    assert client("MONITOR") == "OK"

    denied = client_with(proxy, cluster, f"{others} -keys -monitor")
    assert "'keys'" in denied.error("KEYS", "*") and "'monitor'" in denied.error("MONITOR")
    while not client.is_closed():
        assert not isinstance(client.read(), Error)


def test_rights_are_known_without_acl_on_nodes_that_are_full(lab: Lab, cluster: Cluster) -> None:
    keys, proxy = cluster.load(numbered(20)), proxy_without(lab, cluster, "acl")
    client = client_with(proxy, cluster, "+@all -monitor")
    cluster.everywhere("CONFIG", "SET", "maxmemory", 1)
    try:
        assert set(client.ok("KEYS", "*")) == keys
        assert client.error("MONITOR").startswith("NOPERM")
        assert client_with(proxy, cluster, "+@all")("MONITOR") == "OK"
    finally:
        cluster.everywhere("CONFIG", "SET", "maxmemory", 0)


@pytest.mark.parametrize(
    "right, commands",
    [("info", ["SCAN 0", "SCAN 0 MATCH {t}*", "KEYS *", "WAIT 1 0"]), ("scan", ["KEYS *"])],
)
def test_a_right_that_cannot_be_done_without_is_named_at_once(
    lab: Lab, cluster: Cluster, right: str, commands: list[str]
) -> None:
    """The proxy's timeout is longer than the client's."""
    client = client_with(proxy_without(lab, cluster, right), cluster, "+@all")
    for command in commands:
        error = client.error(*command.split())
        assert error.startswith("NOPERM") and f"+{right} for the proxy's own user" in error, command
        assert "again" not in error
    cluster.everywhere("ACL", "SETUSER", "own", f"+{right}")
    assert client("KEYS", "*") == []


@pytest.mark.parametrize("right", ["info", "cluster|nodes"])
def test_one_node_that_denies_a_right_is_named(lab: Lab, cluster: Cluster, right: str) -> None:
    client, node = client_with(proxy_without(lab, cluster), cluster, "+@all"), cluster.primaries[1]
    node.admin.ok("ACL", "SETUSER", "own", f"-{right}")
    error = client.error("KEYS", "*")
    assert f"+{right} " in error and node.address in error
