"""SIGHUP and PROXY RELOAD."""

import signal

import pytest

from harness import HOST, Error, wait_for

pytestmark = pytest.mark.threads


def settings_of(client):
    return client.ok("PROXY", "CONFIG").decode()


def test_new_limits_apply_to_the_clients_that_are_connected(lab, cluster):
    proxy = lab.proxy(cluster)
    client, blocked = proxy.client(), proxy.client()
    blocked.send("BLPOP", "q", 0)
    proxy.reload({"limits": {"transaction_size": "1kb"}, "cluster": {"timeout": "3s"}})
    wait_for(lambda: "timeout = 3s" in settings_of(client), "the new settings")
    client.ok("MULTI")
    assert "transaction_size" in client.error("SET", "a", b"x" * 2000)
    client.ok("DISCARD")
    client.ok("RPUSH", "q", "x")
    assert blocked.read() == [b"q", b"x"]


def test_a_broken_file_changes_nothing(lab, cluster):
    proxy = lab.proxy(cluster)
    client = proxy.client()
    before = settings_of(client)
    proxy.reload({"proxy": {"max_clients": 5, "lisen": "x"}})
    proxy.await_log("nothing has changed")
    assert 'respan.ini:6: unknown option "lisen"' in proxy.log()
    assert 'unknown option "lisen"' in client.error("PROXY", "RELOAD")
    proxy.file.unlink()
    assert "No such file" in client.error("PROXY", "RELOAD")
    assert settings_of(client) == before


def test_proxy_reload_has_taken_effect_when_it_answers(lab, cluster):
    proxy = lab.proxy(cluster)
    client = proxy.client()
    proxy.configure({"proxy": {"max_clients": 1}})
    assert client("PROXY", "RELOAD") == "OK"
    assert proxy.client().read() == "ERR max number of clients reached"


def test_what_needs_a_restart_is_logged_and_kept(lab, cluster):
    proxy = lab.proxy(cluster)
    proxy.reload({"proxy": {"listen": f"{HOST}:{lab.port()}", "workers": 7, "max_clients": 77}})
    proxy.await_log("reloaded")
    warning = next(line for line in proxy.log().splitlines() if "need a restart" in line)
    assert "listen" in warning and "workers" in warning and "max_clients" not in warning
    settings = settings_of(proxy.client())
    assert f"listen = {HOST}:{proxy.port}" in settings and "max_clients = 77" in settings


def test_new_seeds_and_credentials_are_used(lab):
    cluster = lab.cluster(1, password="new secret")
    proxy = lab.proxy(None, {"cluster": {"seeds": f"{HOST}:{lab.port()}", "password": "old"}}, wait=False)
    client = proxy.client()
    proxy.reload({"cluster": {"seeds": cluster.primaries[0].address}})
    wait_for(lambda: "refused the proxy's own user" in client.error("GET", "a"), "the new seed")
    proxy.reload({"cluster": {"password": '"new secret"'}})
    wait_for(lambda: not isinstance(client("AUTH", "new secret"), Error), "the new password")
    assert client("GET", "a") is None
    assert "secret" not in proxy.log() + settings_of(client)


def test_a_new_certificate_serves_new_clients_and_old_ones_stay(lab, cluster):
    def files(authority):
        identity = authority.issue()
        return {"cert_file": identity.cert_file, "key_file": identity.key_file}

    old, new, port = lab.authority(), lab.authority(), lab.port()
    proxy = lab.proxy(cluster, {"tls": {"listen": f"{HOST}:{port}", **files(old)}})
    admin, proxy.port = proxy.client(), port
    earlier = proxy.client(tls=old.context())
    proxy.configure({"tls": {"key_file": new.issue().key_file}})
    assert "cannot use" in admin.error("PROXY", "RELOAD")
    assert proxy.client(tls=old.context())("PING") == "PONG"
    proxy.configure({"tls": files(new)})
    admin.ok("PROXY", "RELOAD")
    assert proxy.client(tls=new.context())("PING") == earlier("PING") == "PONG"


def test_the_log_level_changes(lab, cluster):
    proxy = lab.proxy(cluster, {"log": {"level": "error"}})
    proxy.client().ok("PROXY", "RELOAD")
    assert proxy.log() == ""
    proxy.configure({"log": {"level": "info"}})
    proxy.signal(signal.SIGHUP)
    proxy.await_log("reloaded")
