"""What docs/hosting.md and the README's quick start say, held against the programs."""

import re
import shlex
import socket
import urllib.request

import pytest
import yaml

from doctor_report import run_doctor
from harness import HOST, ROOT, Error, Iteration, Lab, Process, numbered, output_of, proxy_binary, wait_for
from harness.relay import Relay

PAGE = (ROOT / "docs/hosting.md").read_text()
SERVICES = dict(re.findall(r"^### (.*?)\n.*?- It lacks (.*?)\.\s", PAGE, re.S | re.M))
UNKNOWN = b"-ERR unknown command\r\n"

pytestmark = pytest.mark.any_server


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


def test_every_example_is_a_valid_file(lab):
    folder, authority = lab.folder(), lab.authority()
    (folder / "password").write_text("secret\n")
    assert len(blocks("ini")) >= 6
    for example in blocks("ini"):
        example = re.sub(r"(?<=password_file = ).*", "password", example)
        (folder / "respan.ini").write_text(re.sub(r"(?<=ca_file = ).*", str(authority.ca_file), example))
        assert "seeds = " in output_of(proxy_binary(), "-c", folder / "respan.ini", "--check")


def test_the_sidecar_starts_with_its_variables_and_answers_its_probes(lab, locked):
    pod = yaml.safe_load(*blocks("yaml"))["spec"]["template"]["spec"]
    [sidecar], [application] = pod["initContainers"], pod["containers"]
    variables = {item["name"]: item["value"] for item in sidecar["env"]}
    ports = {item["name"]: item["containerPort"] for item in sidecar["ports"]}
    assert variables["RESPAN_METRICS_LISTEN"] == f"0.0.0.0:{ports['metrics']}"
    assert application["env"][0]["value"] == f"redis://{variables['RESPAN_PROXY_LISTEN']}"
    assert variables["RESPAN_CLUSTER_PASSWORD_FILE"] == sidecar["volumeMounts"][0]["mountPath"] + "/password"

    port, metrics, folder = lab.port(), lab.port(), lab.folder()
    (folder / "password").write_text("own-secret")
    here = {
        "RESPAN_CLUSTER_SEEDS": locked.primaries[0].address,
        "RESPAN_CLUSTER_PASSWORD_FILE": str(folder / "password"),
        "RESPAN_PROXY_LISTEN": f"{HOST}:{port}",
        "RESPAN_METRICS_LISTEN": f"{HOST}:{metrics}",
    }
    assert here.keys() <= variables.keys()
    proxy = lab.keep(Process([proxy_binary()], port, folder))
    proxy.environment = variables | here
    proxy.start()

    def passes(probe):
        request = sidecar[probe]["httpGet"]
        assert request["port"] == "metrics"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{HOST}:{metrics}{request['path']}", timeout=30):
                return True
        except OSError:
            return False

    wait_for(lambda: passes("livenessProbe"), "the proxy to be alive")
    assert not passes("startupProbe") and not passes("readinessProbe")
    user = variables["RESPAN_CLUSTER_USER"]
    locked.everywhere("ACL", "SETUSER", user, "on", ">own-secret", "~*", "+@all")
    wait_for(lambda: passes("startupProbe") and passes("readinessProbe"), "the proxy to be ready")
    assert proxy.client().pipeline([("AUTH", "admin-secret"), ("SET", "a", 1)]) == ["OK", "OK"]
    settings = {"PATH": "/usr/bin", **proxy.environment}
    assert "can serve this cluster" in output_of(proxy_binary(), "--doctor", env=settings)


@pytest.fixture(scope="module")
def fronted():
    with Lab() as lab:
        cluster = lab.cluster(2, password="admin-secret", options={"cluster-node-timeout": 60_000})
        yield cluster, [lab.fake_node(cluster, node) for node in cluster.primaries]


@pytest.mark.parametrize("service", SERVICES)
def test_a_model_of_each_service_is_served(lab, fronted, service):
    cluster, fakes = fronted
    lacking = re.findall("`(.*?)`", SERVICES[service])
    cluster.flush()
    for fake in fakes:
        fake.behave()
        for words in lacking:
            fake.on(words, UNKNOWN)
        if "Memorystore" in service:
            fake.on("COMMAND", lambda peer: peer.forward() if peer.command[1:] else UNKNOWN)
    report = run_doctor(fakes[0].address, password="admin-secret")
    assert not report.problems and "ACL SETUSER" not in report.text, report.text

    keys = cluster.load(numbered(100) + [b"{tag}1"])
    client = lab.proxy(cluster).client()
    client.ok("AUTH", "admin-secret")
    client.ok("MSET", "key:1", 1, "key:2", 2)
    assert client("MGET", "key:1", "key:2") == [b"1", b"2"]
    Iteration(client, "COUNT", 100).finish().verify(keys)
    Iteration(client, "MATCH", "{tag}*", "COUNT", 100).finish().verify([b"{tag}1"])
    if "KEYS" not in lacking:
        assert set(client("KEYS", "*")) == keys
    for command in ("CONFIG", "RELOAD") if "CONFIG" in lacking else ():
        assert isinstance(client("PROXY", command), Error)


class Ingress(Relay):
    """Passes on only those TLS sessions that ask for the announced name."""

    def serve(self, connection):
        if b"inner.invalid" in connection.recv(1 << 16, socket.MSG_PEEK):
            super().serve(connection)


def test_a_mapped_node_is_asked_for_by_the_name_that_it_announces(lab, server_has_tls):
    authority = lab.authority()
    inner = authority.issue("DNS:inner.invalid,DNS:localhost")
    options = {"tls-cert-file": inner.cert_file, "tls-key-file": inner.key_file}
    node = lab.cluster(1, tls=authority).primaries[0]
    node.admin.ok("CONFIG", "SET", *(str(word) for pair in options.items() for word in pair))
    node.admin.ok("CONFIG", "SET", "cluster-announce-hostname", "inner.invalid")
    wait_for(lambda: b"inner.invalid" in node.view()[0][1], "the node to announce its name")
    ingress = lab.keep(Ingress(lab.port(), node, 0))
    seed, settings = f"localhost:{node.port}", {"address_map": f"inner.invalid:{node.port}={ingress.address}"}
    report = run_doctor(seed, tls="yes", tls_ca_file=authority.ca_file, **settings)
    assert report.has("ok", f"node {ingress.address} is a primary") and not report.problems


# The quick start


def start_quickly(address, *more, status=1, **environment):
    """The README's command, for the server at `address`."""
    line = re.search(r"^    build/respan (.*--doctor.*)", (ROOT / "README.md").read_text(), re.M)[1]
    words = shlex.split(line.replace("127.0.0.1:7000", address), comments=True)
    return output_of(proxy_binary(), *words, *more, status=status, env=environment)


def test_the_quick_start_on_a_standalone_server(standalone):
    text = start_quickly(standalone.address)
    assert "is a standalone server" in text and "cluster-enabled yes" in text


def test_the_quick_start_on_a_cluster_with_a_password(locked):
    seed = locked.primaries[0].address
    assert "wants a password; set RESPAN_CLUSTER_PASSWORD" in start_quickly(seed)
    assert "check user and password" in start_quickly(seed, RESPAN_CLUSTER_PASSWORD="wrong")
    assert "clients sign in" in start_quickly(seed, status=0, RESPAN_CLUSTER_PASSWORD="admin-secret")


def test_the_quick_start_on_a_tls_port(lab, server_has_tls):
    """Each piece of advice leads to the next, until nothing is wrong."""
    authority = lab.authority()
    node = lab.cluster(1, tls=authority, options={"tls-auth-clients": "yes"}).primaries[0]
    own, options = authority.issue(), {}
    for advice, cure in [
        ("--cluster.tls", {"tls": "yes", "tls_server_name": "other.example"}),
        ("tls_ca_file", {"tls_ca_file": authority.ca_file}),
        ("tls_server_name", {"tls_server_name": "localhost"}),
        ("tls_cert_file", {"tls_cert_file": own.cert_file, "tls_key_file": own.key_file}),
    ]:
        assert advice in start_quickly(node.address, *as_flags(options))
        options |= cure
    assert ", TLS, " in start_quickly(node.address, *as_flags(options), status=0)


def as_flags(options):
    return [f"--cluster.{name}={value}" for name, value in options.items()]
