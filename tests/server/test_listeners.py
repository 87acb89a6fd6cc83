"""Where the proxy listens, and whom it serves there without a password."""

import ctypes
import fcntl
import socket
import stat
import struct

import pytest

from harness import HOST, Client, output_of, proxy_binary, wait_for

pytestmark = pytest.mark.any_server

REMOTE = "192.0.2.1"  # Reserved for examples. It exists only inside `own_network`.
CLONE_NEWNET, SIOCSIFFLAGS, SIOCSIFADDR, IFF_UP = 0x40000000, 0x8914, 0x8916, 1


@pytest.mark.threads
def test_several_listeners_serve_the_same_data(lab, cluster):
    port, other, path = lab.port(), lab.port(), lab.folder() / "respan.sock"
    listen = [f"{HOST}:{port}", f"localhost:{other}", path]
    proxy = lab.proxy(cluster, {"proxy": {"listen": listen, "unix_socket_mode": 600}}, port=port)
    for count, address in enumerate([port, other, path], 1):
        with Client(address) as client:
            assert client("INCR", "a") == count
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    proxy.stop()
    assert not path.exists()


def test_a_unix_socket_that_a_crash_left_is_replaced(lab, cluster):
    port, path = lab.port(), lab.folder() / "respan.sock"
    proxy = lab.proxy(cluster, {"proxy": {"listen": [f"{HOST}:{port}", path]}}, port=port)
    proxy.kill()
    assert path.is_socket()
    proxy.start()
    with wait_for(lambda: Client(path)) as client:
        assert client("PING") == "PONG"


def test_an_address_that_is_taken_is_left_alone(lab, cluster):
    port, path, file = lab.port(), lab.folder() / "respan.sock", lab.folder() / "file"
    lab.proxy(cluster, {"proxy": {"listen": [f"{HOST}:{port}", path]}}, port=port)
    file.write_text("precious")
    for address in (f"{HOST}:{port}", path, file):
        command = [proxy_binary(), "--seed", cluster.primaries[0].address, "--proxy.listen", address]
        assert f"cannot listen on {address}" in output_of(*command, status=1)
    with Client(path) as client:
        assert (client("PING"), file.read_text()) == ("PONG", "precious")


@pytest.mark.parametrize("address", ["*:7777", "[::]:7777", f"{REMOTE}:7777", "cache.test:7777"])
def test_listening_beyond_loopback_needs_a_password_or_consent(address):
    check = [proxy_binary(), "--check", "--seed", f"{HOST}:7000", "--proxy.listen", address]
    assert "allow_open_access" in output_of(*check, status=1)
    output_of(*check, "--proxy.allow_open_access", "yes")
    output_of(*check, "--cluster.password", "secret")


@pytest.fixture
def own_network():
    """Moves this thread, and all that it starts, to a network that has only loopback and `REMOTE`."""
    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as home:
        if libc.unshare(CLONE_NEWNET) != 0:
            pytest.skip("making a network namespace is not permitted")
        try:
            with socket.socket() as control:
                fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
                alias = struct.pack("16sH2x4s16x", b"lo:1", socket.AF_INET, socket.inet_aton(REMOTE))
                fcntl.ioctl(control, SIOCSIFADDR, alias)
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


def test_other_machines_get_the_anonymous_user_only_with_consent(own_network, lab):
    cluster, port = lab.cluster(1, password="admin"), lab.port()
    anonymous = {"anonymous_user": "default", "anonymous_password": "admin", "allow_open_access": True}
    listen = [f"{HOST}:{port}", f"{REMOTE}:{port}"]
    proxy = lab.proxy(cluster, {"proxy": {"listen": listen, **anonymous}}, port=port)
    remote = proxy.client(host=REMOTE)
    assert remote("INCR", "a") == 1
    proxy.reload({"proxy": {"listen": listen[0], "allow_open_access": False}})  # The listener stays.
    wait_for(lambda: remote("GET", "a") != b"1", "the consent to end")
    for command in ("GET a", "HELLO 3"):
        assert remote.error(*command.split()).startswith("DENIED respan serves anonymous_user"), command
    assert proxy.client()("INCR", "a") == 2
    assert remote.pipeline([("AUTH", "admin"), ("INCR", "a")]) == ["OK", 3]


def test_other_machines_do_not_get_a_default_user_that_has_no_password(own_network, lab):
    cluster, port = lab.cluster(1), lab.port()
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
    settings = {
        "proxy": {"listen": [f"{HOST}:{port}", f"{REMOTE}:{port}"]},
        "cluster": {"user": "app", "password": "secret"},
    }
    proxy = lab.proxy(cluster, settings, port=port)
    remote = proxy.client(host=REMOTE)
    for command in ("GET a", "HELLO 3", "AUTH default any", "HELLO 3 AUTH default any"):
        assert remote.error(*command.split()).startswith("DENIED"), command
    assert proxy.client()("INCR", "a") == 1
    assert remote.pipeline([("AUTH", "app", "secret"), ("INCR", "a"), ("RESET",)]) == ["OK", 2, "RESET"]
    assert remote.error("GET", "a").startswith("DENIED")
    proxy.reload({"proxy": {"allow_open_access": True}})
    wait_for(lambda: remote("GET", "a") == b"2", "the consent to hold")
