"""TLS toward clients and toward nodes: what works, and each refusal."""

import contextlib
import functools
import socket
import ssl

import pytest

from harness import HOST, Client, Lab, Process, encode, slot_of, wait_for

LARGE = bytes(range(256)) * 5000


@pytest.fixture(scope="module")
def authority(shared_lab):
    return shared_lab.authority()


@pytest.fixture
def serve(lab, cluster, authority):
    """Starts a proxy with a TLS listener, and returns it with a way to connect there."""

    def start(settings={}, **options):
        port, identity = lab.port(), authority.issue()
        files = {"cert_file": identity.cert_file, "key_file": identity.key_file, "ca_file": authority.ca_file}
        proxy = lab.proxy(cluster, {**settings, "tls": {"listen": f"{HOST}:{port}", **files, **options}})
        return proxy, functools.partial(Client, port)

    return start


def is_refused(connect, context):
    """In TLS 1.3 a client hears of it only when it reads."""
    try:
        with connect(tls=context) as client:
            client("PING")
    except (ssl.SSLError, ConnectionError):
        return True
    return False


@pytest.mark.threads
@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def test_clients_are_served_over_tls(serve, authority, version):
    context = authority.context()
    context.minimum_version = context.maximum_version = version
    with serve()[1](tls=context) as client:
        assert client.pipeline([("INCR", "n")] * 3000) == list(range(1, 3001))
        assert client.pipeline([("SET", "a", LARGE), *[("GET", "a")] * 4]) == ["OK", *[LARGE] * 4]
        assert client("QUIT") == "OK" and client.is_closed()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_client_with_tls_1_1_is_refused(serve, authority):
    context = authority.context()
    context.set_ciphers("ALL:@SECLEVEL=0")
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_1
    proxy, connect = serve()
    assert is_refused(connect, context)
    proxy.await_log("handshake failed: unsupported protocol")


def test_plain_text_and_unfinished_handshakes_run_nothing_and_delay_nobody(serve, authority):
    proxy, connect = serve()
    with connect() as silent, connect() as halfway, connect() as plain:
        halfway.write(b"\x16\x03\x01\x02\x00\x01")
        plain.send("SET", "a", 1)
        assert plain.is_closed() or plain.stream.read(1) == b"\x15"  # An alert.
        with connect(tls=authority.context()) as client:
            assert client("EXISTS", "a") == 0
        silent.socket.shutdown(socket.SHUT_WR)
    wait_for(lambda: proxy.client()("CLIENT", "LIST").count(b"\n") == 1, "them all to go")


@pytest.mark.parametrize(
    "demand, admitted",
    [
        ("no", {"none", "good", "foreign", "expired"}),
        ("optional", {"none", "good"}),
        ("required", {"good"}),
    ],
)
def test_client_certificates(lab, serve, authority, demand, admitted):
    identities = {
        "none": None,
        "good": authority.issue(),
        "foreign": lab.authority().issue(),
        "expired": authority.issue(days=-1),
    }
    _, connect = serve(client_certificates=demand)
    refused = {name for name, shown in identities.items() if is_refused(connect, authority.context(shown))}
    assert identities.keys() - refused == admitted


def test_one_client_too_many_is_told_so_over_tls(serve, authority):
    proxy, connect = serve({"proxy": {"max_clients": 1}})
    with wait_for(lambda: (first := proxy.client())("PING") == "PONG" and first):
        with connect(tls=authority.context()) as client:
            assert client.read() == "ERR max number of clients reached"


# Toward nodes


@pytest.fixture(scope="module")
def secure_cluster(authority, server_has_tls):
    with Lab() as lab:
        yield lab.cluster(2, tls=authority, options={"cluster-node-timeout": 60_000})


@contextlib.contextmanager
def configured(cluster, options):
    before = [node.admin.ok("CONFIG", "GET", *options) for node in cluster.nodes]
    cluster.everywhere("CONFIG", "SET", *(word for pair in options.items() for word in pair))
    try:
        yield
    finally:
        for node, words in zip(cluster.nodes, before):
            node.admin.ok("CONFIG", "SET", *words)


def showing(cluster, identity):
    return configured(cluster, {"tls-cert-file": identity.cert_file, "tls-key-file": identity.key_file})


def complaint(lab, cluster, **options):
    return lab.proxy(cluster, {"cluster": options}, wait=False).client().error("GET", "a")


def works(lab, cluster, **options):
    return lab.proxy(cluster, {"cluster": options}).client()("MSET", "a", 1, "b", 2) == "OK"


@pytest.mark.threads
def test_nodes_are_reached_over_tls_on_every_kind_of_link(lab, secure_cluster):
    proxy = lab.proxy(secure_cluster)
    client, subscriber = proxy.client(), proxy.client()
    assert client.pipeline([("SET", "big", LARGE), *[("GET", "big")] * 4]) == ["OK", *[LARGE] * 4]
    subscriber.ok("SUBSCRIBE", "news")
    client.write(encode(("RPUSH", "q", 1)) + encode(("BLPOP", "q", 0)) + encode(("PUBLISH", "news", 2)))
    assert [client.read(), client.read(), subscriber.read()[2]] == [1, [b"q", b"1"], b"2"]
    secure_cluster.move(slot_of("new"), secure_cluster.other_than(secure_cluster.node_of("new")))
    assert proxy.client()("INCR", "new") == 1


@pytest.mark.parametrize("trusted", ["another authority", "the system's"])
def test_a_node_of_an_unknown_authority_is_refused_unless_told_not_to_verify(lab, secure_cluster, trusted):
    ca_file = lab.authority().ca_file if trusted == "another authority" else None
    assert "certificate" in complaint(lab, secure_cluster, tls_ca_file=ca_file)
    assert works(lab, secure_cluster, tls_ca_file=ca_file, tls_verify=False)


def test_a_node_with_an_expired_certificate_is_refused(lab, secure_cluster, authority):
    """Valkey 9 will not load one, so openssl plays a node whose certificate has run out since it started."""
    expired, port = authority.issue(days=-1), lab.port()
    options = ["-accept", f"{HOST}:{port}", "-cert", expired.cert_file, "-key", expired.key_file, "-www"]
    lab.keep(Process(["openssl", "s_server", *options], port, lab.folder())).start()
    assert "certificate has expired" in complaint(lab, secure_cluster, seeds=f"{HOST}:{port}")


def test_a_node_must_have_the_name_or_address_that_was_asked_for(lab, secure_cluster, authority):
    by_name = f"localhost:{secure_cluster.primaries[0].port}"
    with showing(secure_cluster, authority.issue("DNS:cache.test")):
        assert "IP address mismatch" in complaint(lab, secure_cluster)
        assert "hostname mismatch" in complaint(lab, secure_cluster, seeds=by_name).lower()
        assert "hostname mismatch" in complaint(lab, secure_cluster, tls_server_name="other.test").lower()
        assert works(lab, secure_cluster, tls_server_name="cache.test")


def test_nodes_may_demand_a_certificate(lab, secure_cluster, authority):
    good, foreign = authority.issue(), lab.authority().issue()
    with configured(secure_cluster, {"tls-auth-clients": "yes"}):
        assert "is unreachable" in complaint(lab, secure_cluster)
        shown = {"tls_cert_file": foreign.cert_file, "tls_key_file": foreign.key_file}
        assert "is unreachable" in complaint(lab, secure_cluster, **shown)
        assert works(lab, secure_cluster, tls_cert_file=good.cert_file, tls_key_file=good.key_file)


def test_plain_text_to_a_tls_node_is_an_error(lab, secure_cluster):
    assert "is unreachable" in complaint(lab, secure_cluster, tls=False, tls_ca_file=None)


def test_tls_to_a_plain_node_is_an_error(lab, cluster, authority):
    reply = complaint(lab, cluster, tls=True, tls_ca_file=authority.ca_file, timeout="1s")
    assert reply.startswith("CLUSTERDOWN respan has not reached the cluster")


def test_a_seed_is_asked_for_by_name(lab, authority):
    identity, port, names = authority.issue(), lab.port(), []
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity.cert_file, identity.key_file)
    context.sni_callback = lambda _, name, __: names.append(name)
    with socket.create_server((HOST, port)) as server:
        server.settimeout(30)
        settings = {"seeds": f"localhost:{port}", "tls": True, "tls_ca_file": authority.ca_file}
        lab.proxy(None, {"cluster": settings}, wait=False)
        context.wrap_socket(server.accept()[0], server_side=True).close()
    assert names == ["localhost"]
