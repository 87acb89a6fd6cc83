"""Passwords that are replaced or expire while respan runs, and the user of clients that have none."""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from pathlib import Path

import pytest

from harness import Client, Cluster, Error, Iteration, Lab, Proxy, Settings, wait_for

EVERYTHING = ("~*", "&*", "+@all")
LEGACY = {"anonymous_user": "legacy", "anonymous_password": "token1"}
QUIET = {"refresh_interval": "1h"}


@pytest.fixture
def cluster(locked_cluster: Cluster) -> Cluster:
    locked_cluster.flush()
    for name in ("own", "app"):
        locked_cluster.everywhere("ACL", "SETUSER", name, "reset", "on", ">token1", *EVERYTHING)
    rights = ("~app:*", "&*", "+@all", "-@admin")
    locked_cluster.everywhere("ACL", "SETUSER", "legacy", "reset", "on", ">token1", *rights)
    return locked_cluster


def set_token(cluster: Cluster, user: str, token: str) -> None:
    cluster.everywhere("ACL", "SETUSER", user, "resetpass", f">{token}")


def cut_links(cluster: Cluster, user: str) -> None:
    cluster.everywhere("CLIENT", "KILL", "USER", user)


def signed_in(proxy: Proxy, *credentials: str) -> Client:
    client = proxy.client()
    client.ok("AUTH", *credentials)
    return client


def await_a_second(cluster: Cluster) -> None:
    """Of a proxy with the default refresh_interval, whose reads are between half and all of that apart."""
    node = cluster.primaries[0]
    reads = node.calls("cluster|nodes")
    wait_for(lambda: node.calls("cluster|nodes") >= reads + 3, "three reads of the topology")


# Password files


def mounted_secret(folder: Path, token: str) -> Path:
    """As Kubernetes does it: the file is a link through `..data`, and only that is replaced."""
    (folder / token).mkdir()
    (folder / token / "token").write_text(f"{token}\n")
    (folder / "..next").symlink_to(token)
    (folder / "..next").rename(folder / "..data")
    if not (folder / "token").is_symlink():
        (folder / "token").symlink_to("..data/token")
    return folder / "token"


def rewrite_unnoticed(file: Path) -> None:
    before = file.stat()
    file.write_text("token2\n")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def rename_over(file: Path) -> None:
    file.with_name("next").write_text("token2")
    file.with_name("next").rename(file)


def swap_link(file: Path) -> None:
    mounted_secret(file.parent, "token2")


def proxy_with_file(lab: Lab, cluster: Cluster) -> tuple[Proxy, Path]:
    file = mounted_secret(lab.folder(), "token1")
    settings = {"user": "own", "password": None, "password_file": file, **QUIET}
    return lab.proxy(cluster, {"cluster": settings}), file


@pytest.mark.any_server
@pytest.mark.parametrize("replace", [rewrite_unnoticed, rename_over, swap_link])
def test_a_password_file_is_followed(lab: Lab, cluster: Cluster, replace: Callable[[Path], None]) -> None:
    proxy, file = proxy_with_file(lab, cluster)
    cluster.everywhere("ACL", "SETUSER", "own", ">token2")
    replace(file)
    proxy.await_log("took a new password")
    set_token(cluster, "own", "token2")
    cut_links(cluster, "own")
    assert signed_in(proxy, "admin")("KEYS", "*") == []
    assert "token2" not in proxy.log()


@pytest.mark.any_server
@pytest.mark.parametrize("content", ["", "tok", None])
def test_a_file_that_is_caught_in_the_writing_does_no_harm(
    lab: Lab, cluster: Cluster, content: str | None
) -> None:
    proxy, file = proxy_with_file(lab, cluster)
    client = signed_in(proxy, "admin")
    if content is None:
        file.unlink()
    else:
        file.write_text(content)
    wait_for(lambda: client("DBSIZE") == 0 and "keeping the last password" in proxy.log(), "the warning")
    cut_links(cluster, "own")
    assert client("KEYS", "*") == []
    assert "took a new password" not in proxy.log()


@pytest.mark.threads
def test_a_refusal_has_the_files_read_at_once(lab: Lab, cluster: Cluster) -> None:
    own, legacy = (mounted_secret(lab.folder(), "token1") for _ in range(2))
    settings: Settings = {
        "cluster": {"user": "own", "password": None, "password_file": own, **QUIET},
        "proxy": {"anonymous_user": "legacy", "anonymous_password_file": legacy},
    }
    proxy = lab.proxy(cluster, settings)
    client, subscriber = proxy.client(), proxy.client()
    for round in range(1, 5):
        for user, file in (("own", own), ("legacy", legacy)):
            file.write_text(f"next{round}\n")
            set_token(cluster, user, f"next{round}")
            cut_links(cluster, user)
        assert client("KEYS", "nothing") == []
        assert client("INCR", "app:1") == round
    assert subscriber("SUBSCRIBE", "news") == [b"subscribe", b"news", 1]


@pytest.mark.any_server
def test_wait_outlasts_a_change_of_the_proxys_token(lab: Lab, cluster: Cluster) -> None:
    proxy, file = proxy_with_file(lab, cluster)
    client = signed_in(proxy, "admin")
    for token in ("token2", "token3", "token4"):
        set_token(cluster, "own", token)
        cut_links(cluster, "own")
        file.write_text(token)
        assert client("WAIT", 0, 0) == 0


def anonymous_proxy_with_file(lab: Lab, cluster: Cluster, timeout: str = "10s") -> tuple[Proxy, Path]:
    file = mounted_secret(lab.folder(), "token1")
    anonymous = {"anonymous_user": "legacy", "anonymous_password_file": file}
    patience = {"sign_in_check": "1h", "timeout": timeout}
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1, **anonymous}, "cluster": patience})
    links = functools.partial(cluster.everywhere, "CLIENT", "LIST")
    wait_for(lambda: b"cmd=auth user=legacy" in b"".join(links()), "the one check of its password")
    return proxy, file


def expire_anonymous_token(cluster: Cluster, successor: str = "token2") -> None:
    set_token(cluster, "legacy", successor)
    cluster.everywhere("ACL", "LOG", "RESET")
    cut_links(cluster, "legacy")


@pytest.mark.any_server
@pytest.mark.parametrize("command", ["GET app:1", "SCAN 0", "SUBSCRIBE news", "PUBSUB NUMSUB news"])
def test_a_command_waits_for_a_late_anonymous_password(lab: Lab, cluster: Cluster, command: str) -> None:
    proxy, file = anonymous_proxy_with_file(lab, cluster)
    client = proxy.client()
    client.ok("PING")
    expire_anonymous_token(cluster)
    client.send(*command.split())
    wait_for(lambda: any(cluster.everywhere("ACL", "LOG")), "a refusal")
    file.write_text("token2")
    assert not isinstance(client.read(), Error)


@pytest.mark.any_server
def test_ping_is_answered_while_the_anonymous_password_is_late(lab: Lab, cluster: Cluster) -> None:
    proxy, _ = anonymous_proxy_with_file(lab, cluster)
    expire_anonymous_token(cluster)
    client = proxy.client()
    assert client.error("GET", "app:1").startswith("NOAUTH")
    await_a_second(cluster)
    assert client("PING") == "PONG"


@pytest.mark.any_server
def test_a_subscriber_waits_a_while_for_each_late_password(lab: Lab, cluster: Cluster) -> None:
    proxy, file = anonymous_proxy_with_file(lab, cluster)
    subscriber, admin = proxy.client(), signed_in(proxy, "admin")
    subscriber.ok("SUBSCRIBE", "news")
    for token in ("token2", "token3"):
        expire_anonymous_token(cluster, token)
        wait_for(lambda: any(cluster.everywhere("ACL", "LOG")), "a refusal")
        file.write_text(token)
        wait_for(lambda: admin("PUBLISH", "news", "back") == 1, "the subscription")
        assert subscriber.read() == [b"message", b"news", b"back"]
        await_a_second(cluster)
    expire_anonymous_token(cluster, "never written")
    assert subscriber.is_closed()


@pytest.mark.any_server
def test_a_command_that_gave_up_shortens_no_later_wait_of_its_subscriber(lab: Lab, cluster: Cluster) -> None:
    proxy, file = anonymous_proxy_with_file(lab, cluster, timeout="500ms")
    subscriber, admin = proxy.client(), signed_in(proxy, "admin")
    subscriber.ok("SUBSCRIBE", "news")
    set_token(cluster, "legacy", "token2")
    channel = cluster.key_on(cluster.other_than(cluster.home))
    assert subscriber.error("SSUBSCRIBE", channel).startswith("NOAUTH")
    await_a_second(cluster)
    expire_anonymous_token(cluster)
    wait_for(lambda: any(cluster.everywhere("ACL", "LOG")), "a refusal")
    file.write_text("token2")
    wait_for(lambda: admin("PUBLISH", "news", "back") == 1, "the subscription")


@pytest.mark.any_server
def test_a_subscribers_commands_do_not_prolong_its_wait(lab: Lab, cluster: Cluster) -> None:
    proxy, _ = anonymous_proxy_with_file(lab, cluster)
    subscriber = proxy.client()
    subscriber.ok("SUBSCRIBE", "news")
    expire_anonymous_token(cluster)
    wait_for(lambda: "refused to restore" in proxy.log() or not subscriber("UNSUBSCRIBE", "other"), "its end")


def subscriber_without_its_shard_link(cluster: Cluster, proxy: Proxy) -> tuple[Client, bytes]:
    """Its link to the home node stays. Returns it with its shard channel."""
    subscriber, node = proxy.client(), cluster.other_than(cluster.home)
    subscriber.ok("SUBSCRIBE", "news")
    subscriber.ok("SSUBSCRIBE", cluster.key_on(node))
    set_token(cluster, "legacy", "token2")
    node.admin.ok("ACL", "LOG", "RESET")
    node.admin.ok("CLIENT", "KILL", "USER", "legacy")
    wait_for(lambda: node.admin("ACL", "LOG"), "a refusal")
    return subscriber, cluster.key_on(node)


@pytest.mark.any_server
def test_a_subscription_over_an_old_link_does_not_prolong_the_wait(lab: Lab, cluster: Cluster) -> None:
    proxy, _ = anonymous_proxy_with_file(lab, cluster)
    subscriber, _ = subscriber_without_its_shard_link(cluster, proxy)
    channels = itertools.count()

    def has_ended() -> bool:
        return "refused to restore" in proxy.log() or not subscriber("SUBSCRIBE", next(channels))

    wait_for(has_ended, "its end")


@pytest.mark.any_server
def test_a_wait_ends_with_the_subscription_that_needed_it(lab: Lab, cluster: Cluster) -> None:
    proxy, file = anonymous_proxy_with_file(lab, cluster)
    subscriber, channel = subscriber_without_its_shard_link(cluster, proxy)
    subscriber.ok("SUNSUBSCRIBE", channel)
    file.write_text("token2")
    await_a_second(cluster)
    await_a_second(cluster)
    expire_anonymous_token(cluster, "token3")
    wait_for(lambda: any(cluster.everywhere("ACL", "LOG")), "a refusal")
    file.write_text("token3")
    admin = signed_in(proxy, "admin")
    wait_for(lambda: admin("PUBLISH", "news", "back") == 1, "the subscription")
    assert subscriber.read() == [b"message", b"news", b"back"]


@pytest.mark.any_server
def test_a_proxy_that_starts_with_an_old_token_takes_the_next(lab: Lab, cluster: Cluster) -> None:
    file = mounted_secret(lab.folder(), "expired")
    settings = {"user": "own", "password": None, "password_file": file}
    proxy = lab.proxy(cluster, {"cluster": settings}, wait=False)
    proxy.await_log("refused the proxy's own user")
    file.write_text("token1\n")
    proxy.await_routing()
    assert signed_in(proxy, "admin")("INCR", "a") == 1


@pytest.mark.any_server
def test_a_pipe_is_read_only_once(lab: Lab, cluster: Cluster) -> None:
    pipe = lab.folder() / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=("admin\n",), daemon=True).start()
    proxy = lab.proxy(cluster, {"cluster": {"password": None, "password_file": pipe}})
    assert [signed_in(proxy, "admin")("DBSIZE") for _ in range(3)] == [0] * 3


# sign_in_check


@pytest.mark.any_server
def test_passwords_are_tried_at_the_interval(lab: Lab, cluster: Cluster) -> None:
    proxy = lab.proxy(cluster, {"cluster": {"sign_in_check": "1h"}})
    client = signed_in(proxy, "app", "token1")
    assert client("INCR", "a") == 1
    cluster.everywhere("ACL", "SETUSER", "app", "off")
    await_a_second(cluster)
    assert client("INCR", "a") == 2
    proxy.reload({"cluster": {"sign_in_check": "10ms"}})
    assert client.is_closed()


@pytest.mark.threads
@pytest.mark.parametrize("sign_in", ["AUTH app token1", "HELLO 3 AUTH app token1"])
def test_a_client_outlives_its_token(lab: Lab, cluster: Cluster, sign_in: str) -> None:
    proxy = lab.proxy(cluster, {"cluster": {"sign_in_check": 0}})
    client = proxy.client()
    client.ok(*sign_in.split())
    set_token(cluster, "app", "token2")
    cluster.everywhere("ACL", "LOG", "RESET")
    await_a_second(cluster)
    assert cluster.everywhere("ACL", "LOG") == [[], []]

    keys = [cluster.key_on(node) for node in cluster.primaries]
    for key in keys:
        assert client.pipeline([("WATCH", key), ["MULTI"], ("RPUSH", key, 1, 2), ["EXEC"]])[-1] == [2]
        assert client("BLPOP", key, 1) == [key, b"1"]
    assert sorted(client("KEYS", "*")) == sorted(keys)
    Iteration(client).finish().verify(set(keys))
    assert client("WAIT", 0, 0) == 0
    client.ok("HELLO", 3)
    assert client("DEL", *keys) == 2
    assert client("SUBSCRIBE", "news") == ("push", [b"subscribe", b"news", 1])
    assert proxy.client().error("AUTH", "app", "token1").startswith("WRONGPASS")


def test_an_expired_token_reaches_replicas_and_outlasts_a_failover(lab: Lab) -> None:
    cluster = lab.cluster(1, replicas=True, password="admin")
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">token1", *EVERYTHING)
    client = signed_in(lab.proxy(cluster, {"cluster": {"sign_in_check": 0}}), "app", "token1")
    set_token(cluster, "app", "token2")
    assert client.pipeline([("PUBSUB", "NUMSUB", "a"), ("ACL", "SETUSER", "new")]) == [[b"a", 0], "OK"]
    assert all(b"new" in users for users in cluster.everywhere("ACL", "USERS"))
    primary = cluster.fail_over(cluster.primaries[0])
    assert client("INCR", "a") == 1 and primary.admin("GET", "a") == b"1"


def test_a_replica_without_the_user_holds_up_no_primary_and_is_tried_at_a_later_sign_in(lab: Lab) -> None:
    cluster = lab.cluster(1, replicas=True, password="admin")
    primary = cluster.primaries[0]
    replica = cluster.replica[primary]
    primary.admin.ok("ACL", "SETUSER", "app", "on", ">token1", *EVERYTHING)
    proxy = lab.proxy(cluster, {"proxy": {"workers": 1}, "cluster": {"sign_in_check": 0}})
    first = signed_in(proxy, "app", "token1")
    primary.admin.ok("CLIENT", "KILL", "USER", "app")
    wait_for(lambda: primary.admin.ok("CLIENT", "LIST").count(b" user=app ") == 6, "new links")
    await_a_second(cluster)
    assert [entry[1] for entry in replica.admin("ACL", "LOG")] == [2]  # for RESP2 and for RESP3

    replica.admin.ok("ACL", "SETUSER", "app", "on", ">token1", *EVERYTHING)
    signed_in(proxy, "app", "token1")
    set_token(cluster, "app", "token2")
    assert first("PUBSUB", "NUMSUB", "a") == [b"a", 0]


@pytest.mark.any_server
def test_clients_with_one_expired_token_can_each_block(lab: Lab, cluster: Cluster) -> None:
    proxy = lab.proxy(cluster, {"cluster": {"sign_in_check": 0}})
    clients, node = [signed_in(proxy, "app", "token1") for _ in range(5)], cluster.node_of("jobs")
    set_token(cluster, "app", "token2")
    for client in clients:
        client.send("BLPOP", "jobs", 0)
    wait_for(lambda: node.admin.info("clients")["blocked_clients"] == "5", "all to block")
    node.admin.ok("RPUSH", "jobs", *["job"] * 5)
    assert [client.read() for client in clients] == [[b"jobs", b"job"]] * 5


@pytest.mark.any_server
def test_a_client_with_an_expired_token_can_watch_again_at_once(lab: Lab, cluster: Cluster) -> None:
    client = signed_in(lab.proxy(cluster, {"cluster": {"sign_in_check": 0}}), "app", "token1")
    set_token(cluster, "app", "token2")
    assert client.pipeline([("WATCH", "a"), ["UNWATCH"], ("WATCH", "a")]) == ["OK"] * 3


@pytest.mark.any_server
def test_a_spare_link_that_has_signed_in_goes_before_one_that_cannot(lab: Lab, cluster: Cluster) -> None:
    """The second client's HELLO has further spares opened, too late."""
    proxy = lab.proxy(cluster, {"cluster": {"sign_in_check": 0}})
    first, second = signed_in(proxy, "app", "token1"), signed_in(proxy, "app", "token1")
    first.send("BLPOP", "jobs", 0)
    wait_for(lambda: cluster.node_of("jobs").admin.info("clients")["blocked_clients"] == "1", "the wait")
    set_token(cluster, "app", "token2")
    node = cluster.node_of("jobs")
    assert second.pipeline([("HELLO", 3), ("HELLO", 2), ("WATCH", "jobs")])[-1] == "OK"
    node.admin.ok("RPUSH", "jobs", "job")
    assert first.read() == [b"jobs", b"job"]


@pytest.mark.any_server
def test_few_private_links_are_enough_to_subscribe_with_an_expired_token(lab: Lab, cluster: Cluster) -> None:
    proxy = lab.proxy(cluster, {"cluster": {"sign_in_check": 0}, "limits": {"private_links": 8}})
    client = signed_in(proxy, "app", "token1")
    set_token(cluster, "app", "token2")
    assert client("SUBSCRIBE", "news") == [b"subscribe", b"news", 1]


@pytest.mark.any_server
def test_the_spare_links_of_clients_that_have_left_are_closed(lab: Lab, cluster: Cluster) -> None:
    proxy, node = lab.proxy(cluster, {"cluster": {"sign_in_check": 0}}), cluster.node_of("a")
    steady, *others = [signed_in(proxy, "app", "token1") for _ in range(40)]
    for command in (["WATCH", "a"], ["UNWATCH"], ["QUIT"]):
        assert {client(*command) for client in others} == {"OK"}
    wait_for(lambda: node.admin.ok("CLIENT", "LIST").count(b" user=app ") < 40, "spares to close")
    assert steady("WATCH", "a") == "OK"


@pytest.mark.any_server
def test_links_do_not_pile_up_with_new_tokens(lab: Lab, cluster: Cluster) -> None:
    proxy = lab.proxy(cluster, {"cluster": {"sign_in_check": 0}})
    steady, client, node = signed_in(proxy, "app", "token1"), proxy.client(), cluster.primaries[0]
    for number in range(2, 22):
        set_token(cluster, "app", f"token{number}")
        client.ok("AUTH", "app", f"token{number}")
    wait_for(lambda: node.admin.ok("CLIENT", "LIST").count(b" user=app ") < 40, "old links to close", 20)
    assert steady("INCR", "a") == 1 and client("INCR", "a") == 2


@pytest.mark.any_server
def test_a_lost_link_is_replaced_while_the_token_lasts(lab: Lab, cluster: Cluster) -> None:
    client = signed_in(lab.proxy(cluster, {"cluster": {"sign_in_check": 0}}), "app", "token1")

    def links() -> list[int]:
        return [listing.count(b" user=app ") for listing in cluster.everywhere("CLIENT", "LIST")]

    cut_links(cluster, "app")
    wait_for(lambda: links() == [6, 6], "new links")
    await_a_second(cluster)
    set_token(cluster, "app", "token2")
    assert client("MGET", *map(cluster.key_on, cluster.primaries)) == [None, None]


@pytest.mark.any_server
@pytest.mark.parametrize("command", ["GET a", "KEYS *", "SCAN 0", "BLPOP a 1"])
def test_a_client_whose_links_are_gone_for_good_is_closed(lab: Lab, cluster: Cluster, command: str) -> None:
    """The user comes back under its name, but is not the one that signed in."""
    proxy = lab.proxy(cluster, {"cluster": {"sign_in_check": 0}})
    client = signed_in(proxy, "app", "token1")
    cluster.everywhere("ACL", "DELUSER", "app")
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">token2", *EVERYTHING)
    fresh = signed_in(proxy, "app", "token2")
    assert client.error(*command.split()).startswith("WRONGPASS") and client.is_closed()
    assert fresh.error("AUTH", "app", "token1").startswith("WRONGPASS") and fresh("INCR", "a") == 1


@pytest.mark.any_server
def test_a_script_that_says_wrongpass_keeps_its_client(lab: Lab, cluster: Cluster) -> None:
    client = signed_in(lab.proxy(cluster, {"cluster": {"sign_in_check": 0}}), "app", "token1")
    script = "return redis.error_reply('WRONGPASS for this account')"
    for call in (("EVAL", script), ("EVALSHA", client.ok("SCRIPT", "LOAD", script))):
        for keys in ([0], [1, "a"]):
            assert client.error(*call, *keys).startswith("WRONGPASS") and client("PING") == "PONG"


# anonymous_user


@pytest.mark.threads
def test_a_client_is_the_anonymous_user_until_it_signs_in(lab: Lab, cluster: Cluster) -> None:
    proxy = lab.proxy(cluster, {"proxy": LEGACY})
    client, admin = proxy.client(), signed_in(proxy, "admin")
    assert client("ACL", "WHOAMI") == b"legacy"
    assert client.pipeline([("INCR", "app:1"), ("KEYS", "*")]) == [1, [b"app:1"]]
    for command in ("GET other", "MSET app:1 1 other 1", "CLIENT LIST", "PROXY CONFIG", "MONITOR"):
        assert client.error(*command.split()).startswith("NOPERM"), command
    assert admin("CLIENT", "LIST").count(b" user=legacy ") >= 1
    assert b"token1" not in repr(admin("PROXY", "CONFIG")).encode()

    assert client.error("AUTH", "wrong").startswith("WRONGPASS")
    client.ok("HELLO", 3)
    assert client("ACL", "WHOAMI") == b"legacy"
    assert client.pipeline([("AUTH", "app", "token1"), ("INCR", "other")]) == ["OK", 1]
    assert client.pipeline([["RESET"], ("ACL", "WHOAMI")]) == ["RESET", b"legacy"]


@pytest.mark.parametrize(
    "revocation, interval",
    [
        ("SETUSER legacy off", "20ms"),
        ("SETUSER legacy off", "0"),
        ("SETUSER legacy resetpass", "20ms"),
        ("DELUSER legacy", "20ms"),
    ],
)
def test_clients_must_sign_in_while_the_anonymous_user_is_refused(
    lab: Lab, cluster: Cluster, revocation: str, interval: str
) -> None:
    proxy = lab.proxy(cluster, {"proxy": LEGACY, "cluster": {"sign_in_check": interval}})
    client, subscriber = proxy.client(), proxy.client()
    subscriber.ok("SUBSCRIBE", "news")
    assert client("INCR", "app:1") == 1
    cluster.everywhere("ACL", *revocation.split())
    assert subscriber.is_closed()
    wait_for(lambda: isinstance(client("PROXY", "HELP"), Error), "the refusal")
    for command in ("GET app:1", "KEYS *", "PING", "HELLO 3"):
        assert client.error(*command.split()).startswith("NOAUTH"), command
    assert "anonymous_user" in client.error("GET", "app:1")
    assert signed_in(proxy, "admin")("INCR", "app:1") == 2
    cluster.everywhere("ACL", "SETUSER", "legacy", "on", ">token1", *EVERYTHING)
    wait_for(lambda: client("GET", "app:1") == b"2", "the user to be accepted")


@pytest.mark.any_server
def test_a_wrong_anonymous_password_is_not_the_default_user(lab: Lab, shared_cluster: Cluster) -> None:
    settings = {"anonymous_user": "nobody", "anonymous_password": "wrong"}
    client = lab.proxy(shared_cluster, {"proxy": settings, "cluster": {"sign_in_check": 0}}).client()
    for command in ("GET a", "KEYS *", "SCAN 0", "DBSIZE", "PING", "MONITOR"):
        assert "NOAUTH" in client.error(*command.split()), command
    wait_for(lambda: isinstance(client("PROXY", "HELP"), Error), "the first check of the password")


@pytest.mark.threads
def test_a_reload_changes_who_anonymous_clients_are(lab: Lab, cluster: Cluster) -> None:
    proxy = lab.proxy(cluster)
    client, app = proxy.client(), signed_in(proxy, "app", "token1")
    proxy.reload({"proxy": LEGACY})
    wait_for(lambda: client("ACL", "WHOAMI") == b"legacy", "the first user")

    subscriber = proxy.client()
    wait_for(lambda: subscriber("SUBSCRIBE", "news") == [b"subscribe", b"news", 1], "a subscription")
    proxy.reload({"proxy": {"anonymous_user": "own"}})
    assert subscriber.is_closed()

    def whoami() -> object:
        with proxy.client() as each:
            return each("ACL", "WHOAMI")

    wait_for(lambda: whoami() == b"own", "the second user")
    proxy.reload({"proxy": dict.fromkeys(LEGACY)})
    wait_for(lambda: whoami() == "NOAUTH Authentication required.", "nobody")
    assert app("ACL", "WHOAMI") == b"app"
