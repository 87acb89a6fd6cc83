"""scripts/cluster, scripts/demo, scripts/packages and .ci/run, run as a user runs them."""

import contextlib
import os
import re
import socket

import pytest

from harness import HOST, ROOT, Client, detached, output_of
from harness.process import fingerprint

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]


def run(name, *arguments, **options):
    return output_of(ROOT / "scripts" / name, *arguments, **options)


def pids(folder):
    return [detached.running_pid(process) for process in detached.folders(folder)]


@pytest.fixture
def folder(tmp_path):
    yield tmp_path / "run"
    detached.stop(tmp_path / "run")


def test_a_cluster_keeps_its_keys_from_start_to_stop(folder):
    def cluster(*arguments, **options):
        return run("cluster", "--dir", folder, *arguments, **options)

    assert cluster("start").count("replica") == 3
    assert "already running" in cluster("start", status=1)
    cluster("load", "--keys", 5000)
    newcomer = cluster("add-node").split()[0]
    assert cluster("reshard", "--slots", 20).endswith(f"to {newcomer}\n")
    promoted = cluster("failover").split()[0]
    assert "has no replica" in cluster("failover", "--port", newcomer.split(":")[1], status=1)

    status = cluster("status")
    assert f"{newcomer}  primary  20 slots" in status and f"{promoted}  primary" in status
    assert sum(map(int, re.findall(r"(\d+) keys", status))) == 5000
    assert newcomer in cluster("status", "--seeds").strip().split(",")

    started = pids(folder)
    assert cluster("stop") == "Stopped 7 processes\n"
    assert not any(map(fingerprint, started)) and not folder.exists()
    assert "no cluster is running" in cluster("status", status=1)


def test_stop_spares_a_process_that_only_has_the_id_of_a_node(folder, lab):
    bystander = lab.node()
    (folder / "node-1").mkdir(parents=True)
    (folder / "node-1/pid").write_text(f"{bystander.pid} 1 an-earlier-boot\n")
    (folder / "notes").write_text("not ours")

    assert run("cluster", "--dir", folder, "stop") == "Stopped 0 processes\n"
    assert bystander.admin("PING") == "PONG"
    assert [path.name for path in folder.iterdir()] == ["notes"]


def test_a_server_that_cannot_start_is_named(folder):
    environment = {**os.environ, "REDIS_SERVER": "no-such-server"}
    assert "no-such-server" in run("cluster", "--dir", folder, "start", status=1, env=environment)
    assert not folder.exists()


def test_the_demo_runs_twice_beside_a_busy_port_and_stops(folder):
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # It is busy already.
            held.enter_context(socket.create_server((HOST, 7777)))
        run("demo", "start", "--dir", folder)
        first = pids(folder)
        output = run("demo", "start", "--dir", folder)
    second = pids(folder)

    assert "10000 keys in all" in output and len(re.findall(r"^{user:42}:\w+$", output, re.M)) == 5
    assert re.search(r"--report\n10,000 keys, .* 5,000 without a TTL\n\nPREFIX", output)
    assert output.split("\n\n")[-1].startswith("HASH TAG")
    with Client(int(re.search(r"listens on 127.0.0.1:(\d+)", output)[1])) as client:
        assert client("DBSIZE") == 10_000
    assert run("demo", "stop", "--dir", folder) == "Stopped 7 processes\n"
    assert not any(map(fingerprint, first + second))


@pytest.mark.parametrize("user, prefix", [(0, ""), (1000, "sudo\n")])
def test_only_missing_packages_are_installed(tmp_path, user, prefix):
    for name, body in {
        "id": f"echo {user}",
        "dpkg-query": '[ "$4" = libev-dev ] || echo installed',
        "sudo": 'echo sudo; exec "$@"',
        "apt-get": 'shift 3; echo apt-get "$@"',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:/usr/bin:/bin"}

    assert run("packages", "cluster", env=environment) == ""
    assert run("packages", "build", "cluster", env=environment) == (
        f"Installing libev-dev\n{prefix}apt-get update\n"
        f"{prefix}apt-get install --yes --no-install-recommends libev-dev\n"
    )
    assert "usage" in run("packages", "nonsense", status=2, env=environment)


@pytest.mark.parametrize(
    "test, test_servers, status, summary",
    [
        ("tally 5 0 0", "tally 3 0 0", 0, "8 passed, 0 failed"),
        ("tally 5 2 1; exit 2", "tally 3 0 4", 1, "8 passed, 2 failed, 5 skipped"),
        ("tally 5 0 0", "exit 2", 1, "5 passed, 1 failed"),
        ("tally 5 0 0; exit 2", "tally 3 0 0", 1, "8 passed, 1 failed"),
    ],
)
def test_ci_adds_up_its_targets_and_hides_no_failure(tmp_path, test, test_servers, status, summary):
    tally = 'tally() { echo "$@" >"$TALLY"; }'
    for name, body in {
        "dpkg-query": "echo installed",
        "make": f"{tally}; case $1 in test) {test};; test-servers) {test_servers};; esac",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    output = output_of(ROOT / ".ci/run", status=status, env={"PATH": f"{tmp_path}:/usr/bin:/bin"})
    assert output == f"\n{summary}\n"
