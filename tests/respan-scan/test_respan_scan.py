"""respan-scan, run as a user runs it."""

import contextlib
import fcntl
import os
import pty
import re
import signal
import struct
import subprocess
import termios
from pathlib import Path

import pytest

from harness import HOST, ROOT, Relay, numbered
from scan_tool import TIMEOUT, Run, command, failure, listed, resume_flag, scan

# More than a pipe holds, so a run whose output is not read stops in the middle.
MANY = numbered(30_000, b"a-rather-long-key:")


def on_terminal(server, *arguments, columns=100, stdout=None):
    """What a terminal is sent. It is stdout too, unless that is given."""
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, columns, 0, 0))
    options = {"stdout": stdout or terminal, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    shown = bytearray()
    with subprocess.Popen(["timeout", str(TIMEOUT), *command(server, *arguments)], **options) as child:
        os.close(terminal)
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as stream:
            while data := stream.read(65536):
                shown += data
    assert child.returncode == 0, shown
    return shown.decode("ascii")


@pytest.mark.threads
@pytest.mark.parametrize("parallel", [1, 2, 5, 256])
def test_it_lists_every_key_once(proxy, cluster, parallel):
    keys = cluster.load(numbered(5000))
    done = scan(proxy, "--parallel", parallel, "--count", 100)
    assert sorted(done.stdout.splitlines()) == sorted(keys) and not done.stderr


@pytest.mark.parametrize("parallel", [1, 4])
def test_match_and_type_narrow_the_list(proxy, cluster, parallel):
    cluster.load([*numbered(500), b"{t}string"])
    cluster.run([("SADD", key, "m") for key in (b"{t}set", b"key:set")])
    assert listed(proxy, "--parallel", parallel, "--match", "{t}*") == [b"{t}set", b"{t}string"]
    assert listed(proxy, "--parallel", parallel, "--match", "key:*", "--type", "set") == [b"key:set"]
    assert listed(proxy, "--parallel", parallel, "--match", "none*") == []


def test_null_separation_keeps_odd_keys_whole(proxy, cluster):
    keys = cluster.load([b"", b"two\nlines", b"\xff\x1b[2J", b"long" * 50_000])
    done = scan(proxy, "-0")
    assert sorted(done.stdout.split(b"\0")[:-1]) == sorted(keys) and not done.stderr
    assert b"-0 keeps such keys whole" in scan(proxy).stderr


def test_a_terminal_gets_keys_escaped(proxy, cluster):
    cluster.load([b"a\x1b[2J\n\\\0\x9b"])
    assert "a\\x1b[2J\\n\\\\\\x00\\x9b\r\n" in on_terminal(proxy)


@pytest.mark.parametrize("parallel", [1, 2])
def test_a_terminal_gets_a_bar_with_rate_and_time_left(lab, proxy, cluster, tmp_path, parallel):
    keys = cluster.load(numbered(3000))
    distant = lab.keep(Relay(lab.port(), proxy, delay=0.03))
    with open(tmp_path / "keys", "wb") as output:
        shown = on_terminal(distant, "--count", 50, "--parallel", parallel, stdout=output)
    shares = list(map(float, re.findall(r"\] +([\d.]+)%  \d+ keys  \d+ keys/s  [\d:]+ left", shown)))
    assert any(0 < share < 100 for share in shares) and shares == sorted(shares)
    assert "[########################] 100.0%  3000 keys" in shown
    assert set((tmp_path / "keys").read_bytes().splitlines()) == keys


def test_the_bar_fits_a_narrow_terminal(proxy):
    bars = on_terminal(proxy, columns=20).rstrip().split("\r\x1b[K")[1:]
    assert bars[-1].startswith("100.0%") and all(len(bar) < 20 for bar in bars)


@pytest.mark.threads
@pytest.mark.parametrize("parallel, number", [(1, signal.SIGINT), (3, signal.SIGINT), (8, signal.SIGTERM)])
def test_an_interrupted_run_resumes_without_a_gap(lab, proxy, cluster, parallel, number):
    keys = cluster.load(MANY)
    arguments = ["--parallel", parallel, "--count", 300]
    run = Run(lab, proxy, *arguments)
    run.child.send_signal(number)
    run.child.wait(TIMEOUT)
    before = run.lines(status=128 + number)
    after = listed(proxy, *arguments, *resume_flag(run.errors()))
    assert {*before, *after} == keys
    assert len(after) < len(keys), "it began again"


@pytest.mark.parametrize("parallel", [1, 4])
def test_it_waits_for_a_proxy_that_restarts(lab, cluster, parallel):
    keys = cluster.load(MANY)
    proxy = lab.proxy(cluster)
    run = Run(lab, proxy, "--parallel", parallel, "--count", 300)
    proxy.kill()
    run.read_until_it_retries()
    proxy.start()
    assert set(run.lines(status=0)) == keys
    assert "the scan goes on" in run.errors()


def test_it_waits_for_a_shard_that_is_down(lab):
    cluster = lab.cluster(options={"cluster-node-timeout": 60_000})
    keys = cluster.load(MANY)
    run = Run(lab, lab.proxy(cluster, {"cluster": {"timeout": "300ms"}}), "--count", 300)
    for node in cluster.primaries:
        node.freeze()
    run.read_until_it_retries()
    for node in cluster.primaries:
        node.thaw()
    assert set(run.lines(status=0)) == keys


def test_an_outage_that_lasts_ends_with_a_way_to_resume(lab, cluster):
    keys = cluster.load(MANY)
    proxy = lab.proxy(cluster)
    run = Run(lab, proxy, "--timeout", "2s", "--retry-for", "100ms")
    proxy.freeze()
    before = run.lines(status=1)
    assert "no answer in time" in run.errors()
    assert {*before, *listed(lab.proxy(cluster), *resume_flag(run.errors()))} == keys


def test_output_that_fails_is_no_success(lab, proxy, cluster):
    cluster.load(MANY)
    with open("/dev/full", "wb") as full:
        assert "No space left" in failure(proxy, stdout=full)
    run = Run(lab, proxy)
    run.child.stdout.close()
    assert (run.child.wait(TIMEOUT), run.errors()) == (128 + signal.SIGPIPE, "")


def test_what_waiting_cannot_mend_is_not_retried(lab, proxy, standalone):
    assert "Connection refused" in failure(None, "-p", lab.port())
    assert "invalid cursor" in failure(proxy, "--cursor", 2**64 - 1)
    assert "cannot split" in failure(standalone, "--parallel", 2)


def test_it_signs_in_as_redis_cli_does(lab):
    cluster = lab.cluster(1, password="secret")
    cluster.everywhere("ACL", "SETUSER", "app", "on", ">p@ss:word", "~*", "+@all")
    cluster.everywhere("ACL", "SETUSER", "blind", "on", ">word", "~*", "+get")
    keys = sorted(cluster.load(MANY))
    proxy = lab.proxy(cluster)
    assert listed(proxy, REDISCLI_AUTH="secret") == keys
    assert listed(proxy, "--user", "app", "--pass", "p@ss:word", "--parallel", 2, REDISCLI_AUTH="no") == keys
    assert listed(None, "-u", f"redis://app:p%40ss:word@{HOST}:{proxy.port}/0") == keys
    assert "NOAUTH" in failure(proxy)
    assert "WRONGPASS" in failure(proxy, "-a", "wrong")
    assert "NOPERM" in failure(proxy, "--user", "blind", "-a", "word")
    run = Run(lab, proxy, "-a", "secret")
    assert b"secret" not in Path(f"/proc/{run.child.pid}/cmdline").read_bytes()


def test_a_unix_socket(lab, cluster):
    keys = sorted(cluster.load(numbered(100)))
    path, port = lab.folder() / "socket", lab.port()
    lab.proxy(cluster, {"proxy": {"listen": [f"{HOST}:{port}", path]}}, port=port)
    assert listed(None, "-s", path) == keys


def test_tls_verifies_the_certificate_and_the_name(lab, cluster):
    keys = sorted(cluster.load(MANY))
    authority, port, plain = lab.authority(), lab.port(), lab.port()
    server, client = authority.issue("DNS:proxy.test"), authority.issue()
    tls = {"listen": f"{HOST}:{port}", "cert_file": server.cert_file, "key_file": server.key_file}
    tls |= {"ca_file": authority.ca_file, "client_certificates": "required"}
    lab.proxy(cluster, {"tls": tls}, port=plain)
    trust, name = ["--cacert", authority.ca_file], ["--sni", "proxy.test"]
    base = ["-p", port, "--tls", "--cert", client.cert_file, "--key", client.key_file]

    assert listed(None, *base, *trust, *name, "--parallel", 2) == keys
    assert listed(None, *base, "--insecure") == keys
    assert "certificate" in failure(None, *base, *name)
    assert "IP address mismatch" in failure(None, *base, *trust)
    assert "hostname mismatch" in failure(None, *base, *trust, "--sni", "other.test")
    assert "cannot scan" in failure(None, "-p", port, *trust, *name)
    assert "cannot scan" in failure(None, "-p", port)


@pytest.mark.parametrize(
    "arguments, expected",
    [
        (["--parallel", 257], "from 1 to 256"),
        (["--count", 0], "--count must be"),
        (["-p", 65536], "from 1 to 65535"),
        (["--cursor", "1,,2"], "--cursor takes"),
        (["--cursor", ",".join(["1"] * 257)], "--cursor takes"),
        (["--timeout", 5], "with its unit"),
        (["--match"], "--match needs a value"),
        (["--pasword=hunter2"], "--pasword is not an option"),
        (["-u", "redis://:hunter2%@localhost"], "-u takes"),
        (["user:*"], "--match"),
        (["--user", "app"], "needs a password"),
        (["--cert", "a"], "go together"),
        (["--columns", "key,colour"], "--columns takes"),
        (["--columns", "key,key"], "each once"),
        (["--format", "xml"], "text, csv or json"),
        (["--format", "json", "-0"], "only for --format text"),
        (["--min-size", "big"], "--min-size must be"),
        (["--rate", 0], "--rate must be"),
        (["--unique-memory", 100], "64kb or more"),
        (["-n", "-1"], "-n takes"),
        (["-u", "redis://localhost/one"], "-u takes"),
        (["--dry-run"], "go with --unlink"),
        (["--unlink", "--yes"], "needs --match"),
        (["--unlink", "--yes", "--match", ""], "needs --match"),
        (["--unlink", "--yes", "--match", "a*", "--match", "*b"], "once each"),
        (["--unlink", "--yes", "--match", "a*", "--columns", "key"], "only a count"),
        (["--unlink", "--match", "a*"], "add --yes"),
        (["--cacert", "/nonexistent"], "/nonexistent"),
    ],
)
def test_a_wrong_command_line_is_explained(lab, arguments, expected):
    message = failure(None, "-p", lab.port(), *arguments, status=2)
    assert expected in message and "hunter2" not in message


def test_the_manual_and_the_help_name_the_same_options():
    def flags(text):
        return set(re.findall(r"(?<![\w-])(--[a-z][a-z-]+|-[a-z0])\b", text))

    manual = (ROOT / "docs/respan-scan.md").read_text().partition("## Options")[2]
    assert flags(manual) == flags(scan(None, "--help").stdout.decode())
