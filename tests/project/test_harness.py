"""The harness does to real nodes what the other tests rely on."""

import signal

import pytest

from harness import HOST, Client, Iteration, numbered, slot_of

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]


def test_keys_survive_every_change_to_a_cluster_with_tls_and_a_password(lab, server_has_tls):
    cluster = lab.cluster(replicas=True, password="open sesame", tls=lab.authority())
    keys = cluster.load(numbered(300))
    newcomer = cluster.grow()
    cluster.move(slot_of(b"key:1"), newcomer)
    promoted = cluster.fail_over(cluster.primaries[0])
    crashed = cluster.primaries[1]
    cluster.await_replica(crashed)
    cluster.rejoin(crashed, cluster.fail_over(crashed, crash=True))
    cluster.restart(newcomer)

    assert promoted.is_primary() and not crashed.is_primary()
    assert newcomer.admin("KEYS", "*") == [b"key:1"]
    assert all(cluster.node_of(key).admin("GET", key) == b"v" for key in keys)


def test_a_fake_node_follows_its_script_and_forwards_the_rest(lab):
    cluster = lab.cluster(1)
    fake = lab.fake_node(cluster)
    fake.on("GET k", b"-TRYAGAIN later\r\n", times=1)
    fake.on("INCR", lambda peer: peer.forward()[:1], close=True)

    with Client(fake.port) as client:
        assert f"{HOST}:{fake.port}@".encode() in client("CLUSTER", "NODES")
        assert client.pipeline([("GET", "k")] * 2) == ["TRYAGAIN later", None]
        with pytest.raises(ConnectionError):
            client("INCR", "k")
    assert fake.node.admin("GET", "k") == b"1"
    assert len(fake.received("GET")) == 2


def test_an_iteration_notices_missed_and_invented_keys(standalone):
    standalone.admin.pipeline(("SET", key, 1) for key in numbered(50))
    iteration = Iteration(standalone.client()).finish()
    iteration.verify(numbered(50))
    with pytest.raises(AssertionError, match="missed 1 of 51"):
        iteration.verify(numbered(51))
    with pytest.raises(AssertionError, match="1 wrong keys"):
        iteration.verify(numbered(49))


def test_a_proxy_that_died_fails_its_test(lab, cluster):
    proxy = lab.proxy(cluster)
    proxy.signal(signal.SIGKILL)
    proxy.child.wait()
    with pytest.raises(AssertionError, match="died with status -9"):
        proxy.stop()


def test_a_sanitizer_report_fails_its_test(lab, cluster):
    proxy = lab.proxy(cluster)
    log = proxy.folder / "log"
    log.write_text("==1==ERROR: LeakSanitizer: detected memory leaks\n")
    with pytest.raises(AssertionError, match="a sanitizer reported"):
        proxy.stop()
    log.write_text("")
