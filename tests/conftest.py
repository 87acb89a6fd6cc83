"""Fixtures.

`cluster`, `proxy`, `client` and `standalone` are shared between tests, and are empty at the start of each.
For other settings, start `lab.proxy(cluster, {...})`. A test that changes the topology, or the nodes'
configuration or users, starts its own `lab.cluster()`, which takes two seconds.
"""

import re

import pytest

from harness import Lab, Proxy
from harness.conversation import assert_alike

LOG_TAIL = 6000
# The last words of Redis 7.0, and of later servers.
NO_TLS = re.compile(r"'tls-port \d+'\nBad directive|Failed finding TLS support")


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="session")
def shared_lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="session")
def server_has_tls():
    """Asks by trying, since the program may be a wrapper. Any other failure to start is an error."""
    with Lab() as lab:
        node = lab.new_node(False, tls=lab.authority())
        try:
            node.start()
        except AssertionError:
            if NO_TLS.search(node.log()):
                pytest.skip("the server was built without TLS")
            raise


@pytest.fixture(scope="session")
def shared_cluster(shared_lab):
    # No test fails these nodes, so a busy machine must not either.
    return shared_lab.cluster(options={"cluster-node-timeout": 60_000})


@pytest.fixture(scope="session")
def locked_cluster(shared_lab):
    """Two primaries with the password "admin". A test resets the users that it needs."""
    return shared_lab.cluster(2, password="admin", options={"cluster-node-timeout": 60_000})


@pytest.fixture(scope="session")
def shared_proxy(shared_lab, shared_cluster):
    return shared_lab.proxy(shared_cluster)


@pytest.fixture(scope="session")
def shared_standalone(shared_lab):
    return shared_lab.node()


@pytest.fixture
def cluster(shared_cluster):
    """Three primaries."""
    shared_cluster.flush()
    return shared_cluster


@pytest.fixture
def proxy(shared_proxy, cluster):
    """A proxy with default settings in front of `cluster`."""
    if not shared_proxy.is_running():
        (shared_proxy.folder / "log").unlink()
        shared_proxy.start()
        shared_proxy.await_routing()
    yield shared_proxy
    shared_proxy.close_clients()
    try:
        shared_proxy.check()
    except AssertionError:
        shared_proxy.kill()
        raise


@pytest.fixture
def client(proxy):
    return proxy.client()


@pytest.fixture
def standalone(shared_standalone):
    """One plain server: the standard that the proxy's replies are held to."""
    shared_standalone.flush()
    yield shared_standalone
    shared_standalone.close_clients()
    shared_standalone.await_ready()


@pytest.fixture(params=[pytest.param("standalone", marks=pytest.mark.unsanitized), "proxy"])
def server(request):
    """Runs a test against one plain server, which proves the test right, and then against the proxy."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def protocol(request):
    return request.param


@pytest.fixture
def alike(proxy, standalone, protocol):
    """Asserts that a conversation goes through the proxy as it goes on one server."""
    return lambda conversation: assert_alike(proxy, standalone, protocol, conversation)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """Shows the proxies' logs beside a failure."""
    report = (yield).get_result()
    if report.failed and report.when == "call":
        proxies = [item.funcargs.get("proxy"), item.funcargs.get("server")]
        for proxy in proxies + getattr(item.funcargs.get("lab"), "proxies", []):
            if isinstance(proxy, Proxy):
                report.sections.append((f"log of the proxy on {proxy.port}", proxy.log()[-LOG_TAIL:]))
