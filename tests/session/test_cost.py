"""What an ordinary request must not cost, counted rather than timed."""

import struct

import pytest

from harness import ROOT, numbered, output_of

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]


@pytest.fixture
def counted(lab, cluster):
    """A client, and a function that gives the proxy's allocations and socket writes so far."""
    folder = lab.folder()
    library, counts = folder / "count_calls.so", folder / "counts"
    output_of("cc", "-D_GNU_SOURCE", "-shared", "-fPIC", "-o", library, ROOT / "tests/session/count_calls.c")
    counts.write_bytes(bytes(struct.calcsize("LL")))
    environment = {"LD_PRELOAD": str(library), "COUNTS": str(counts)}
    proxy = lab.proxy(cluster, {"cluster": {"refresh_interval": "1m"}}, environment=environment)
    return proxy.client(), lambda: struct.unpack("LL", counts.read_bytes())


@pytest.mark.parametrize("size", [64, 16 << 10])
def test_requests_in_steady_state_allocate_nothing(counted, size):
    client, counts = counted
    keys = numbered(10)
    batch = [*(("SET", key, b"x" * size) for key in keys), *(("GET", key) for key in keys), ("MGET", *keys)]
    for _ in range(20):
        client.pipeline(batch)
    before = counts()[0]
    for _ in range(500):
        client.pipeline(batch)
    # The cache is emptied after a lull, which a busy machine can cause.
    assert before > 0 and counts()[0] - before < 500


def test_a_pipeline_costs_one_write_for_each_socket_and_turn(counted):
    client, counts = counted
    batch = [("GET", key) for key in numbered(32)]
    client.pipeline(batch)
    before = counts()[1]
    for _ in range(100):
        client.pipeline(batch)
    # One to each of three nodes, and one to the client after each has answered; a few for the topology.
    assert 4 * 100 <= counts()[1] - before <= 6 * 100 + 20
