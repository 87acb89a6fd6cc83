"""respan-scan --report. tests/unit/respan-scan has the limits of its memory and the layout of its tables."""

import contextlib
import itertools
import json
import re
import signal
import subprocess
import threading
from collections import Counter

import pytest

from browser import Browser
from harness import Relay, numbered, slot_of, wait_for
from harness.listener import hang_up
from scan_tool import TIMEOUT, Run, command, resume_flag, scan

MARKUP = b"</script><img src=x onerror=alert()><!--@REPORT@"
BINARY = [b"", b"\0:\0", b"\xff\xfe:{\r\n}:1", b"\x1b[2J:\xe2\x80\xae\\", "café:1".encode(), MARKUP + b":1"]


def report_of(server, *arguments, status=0):
    return json.loads(scan(server, "--report", "--format", "json", *arguments, status=status).stdout)


def raw(text):
    return text.encode(errors="surrogateescape")


def column(rows, name, figure="keys"):
    return {row[name]: row[figure] for row in rows}


def sizes_of(cluster, keys):
    """As the nodes tell them."""
    sizes = {}
    for node in cluster.primaries:
        own = [key for key in keys if cluster.node_of(key) is node]
        sizes |= zip(own, node.admin.pipeline(("MEMORY", "USAGE", key) for key in own))
    return sizes


class HeldReport(Relay):
    """A report through a relay, which holds it up at its twentieth SCAN until it is released."""

    def __init__(self, lab, proxy, *arguments):
        self._scans, self._released = 0, threading.Event()
        super().__init__(lab.port(), proxy, delay=0)
        self._errors = lab.folder() / "errors"
        words = command(self, "--report", "--format", "json", "--count", 50, *arguments)
        with open(self._errors, "wb") as errors:
            self.child = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=errors)
        lab.keep(self)
        wait_for(lambda: self._scans >= 20, "the first pages")

    def _pump(self, source, sink, is_request):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                self._scans += is_request and b"\r\nCOUNT\r\n" in data
                if is_request and self._scans >= 20:
                    self._released.wait(TIMEOUT)
                sink.sendall(data)
        hang_up(sink)

    def errors(self):
        return self._errors.read_text()

    def release(self):
        self._released.set()

    def result(self, status=0):
        output = self.child.communicate(timeout=TIMEOUT)[0]
        assert self.child.returncode == status, self.errors()
        return json.loads(output)

    def stop(self):
        self.release()
        self.child.kill()
        self.child.wait()
        super().stop()


@pytest.mark.threads
def test_the_figures_are_those_of_the_nodes(proxy, cluster):
    commands = [("SET", key, "v", "EX", 1000) for key in numbered(600, b"session:")]
    commands += [("HSET", b"{user:%d}:cart" % n, "item", "x" * n) for n in range(200)]
    commands += [("RPUSH", b"{queue}:%d" % n, "x" * 500) for n in range(50)]
    commands += [("SET", b"blob", "x" * 100_000, "EX", 500_000)]
    cluster.run(commands)
    sizes = sizes_of(cluster, [key for _, key, *_ in commands])
    report = report_of(proxy, "--parallel", 4, "--count", 50)

    assert (report["keys"], report["bytes"], report["keys_without_ttl"]) == (851, sum(sizes.values()), 250)
    assert report["complete"] and not (report["approximate"] or report["may_repeat"] or report["notes"])
    prefixes = {"session:": 600, "{queue}:": 50, "{user:": 200, "{user:*}:": 200, "{user:*}:cart": 200}
    assert column(report["prefixes"], "prefix") == prefixes
    carts = sum(size for key, size in sizes.items() if key.endswith(b"cart"))
    assert column(report["prefixes"], "prefix", "bytes_without_ttl")["{user:*}:cart"] == carts
    assert column(report["types"], "type") == {"string": 601, "hash": 200, "list": 50}
    assert column(report["shards"], "node") == Counter(cluster.node_of(key).address for key in sizes)
    assert [row["keys"] for row in report["expiry"]] == [0, 600, 0, 1, 0, 0, 250]
    assert [row["bytes"] for row in report["largest"]] == sorted(sizes.values(), reverse=True)[:100]
    assert report["largest"][0]["key"] == "blob" and 499_000 < report["largest"][0]["ttl"] <= 500_000
    tag = {"tag": "queue", "keys": 50, "slot": slot_of(b"queue"), "node": cluster.node_of(b"queue").address}
    assert tag.items() <= report["tags"][0].items()


@pytest.mark.any_server
def test_filters_and_the_separator_shape_the_report(proxy, cluster):
    assert scan(proxy, "--report").stdout == b"0 keys, 0 B, 0 without a TTL\n"
    cluster.load([b"a//b:c//1", b"a//b:c//2", b"z//1"])
    cluster.run([("SET", b"a//brief", "v", "EX", 1000)])
    report = report_of(proxy, "--separator", "//", "--match", "a*", "--no-ttl", "--min-size", 1)
    assert column(report["prefixes"], "prefix") == {"a//": 2, "a//b:c//": 2}
    assert report["filter"] == "--match 'a*' --no-ttl --min-size 1"


def test_binary_and_huge_keys_survive_in_json_and_are_escaped_in_text(proxy, cluster):
    keys = cluster.load([*BINARY, b"deep:" * 1000, b"huge" * 100_000])
    report = report_of(proxy)
    assert {raw(row["key"]) for row in report["largest"]} == {key[:16384] for key in keys}
    assert [row["key"][:4] for row in report["largest"] if row["truncated"]] == ["huge"]
    assert {b"\0:", b"\xff\xfe:{\r\n}:", b"deep:" * 16} <= {raw(row["prefix"]) for row in report["prefixes"]}
    assert column(report["tags"], "tag") == {"\r\n": 1}

    text = scan(proxy, "--report").stdout
    assert re.fullmatch(rb"([ -~]{0,79}\n)+", text) and rb"\xff\xfe:{\r\n}:" in text


@pytest.mark.parametrize("unique", [[], ["--unique"]], ids=["sampled", "unique"])
def test_a_reshard_and_an_outage_leave_the_figures_exact(lab, tmp_path, unique):
    cluster = lab.cluster(options={"cluster-node-timeout": 60_000})
    tags = [cluster.key_on(node) for node in cluster.primaries]
    keys = cluster.load([*numbered(2400), *(key for tag in tags for key in numbered(200, tag + b":\xff"))])
    proxy = lab.proxy(cluster)
    held = HeldReport(lab, proxy, *unique, "--separator", ":\udcff", "--html", tmp_path / "page.html")
    for tag, target in zip(tags, cluster.primaries[1:] + cluster.primaries[:1]):
        cluster.move(slot_of(tag), target)
    proxy.kill()
    held.release()
    wait_for(lambda: "trying again" in held.errors(), "a retry")
    proxy.start()

    report = held.result()
    assert report["keys"] == len(keys) == sum(row["keys"] for row in report["shards"])
    assert [row["keys"] for row in report["tags"]] == [200] * 3
    assert sum(row["keys"] for row in report["prefixes"] if row["prefix"].endswith(":\udcff")) == 600
    assert report["complete"] and not report["may_repeat"]
    assert (report["repeats_left_out"] == 0) == bool(unique)
    assert f'"keys":{len(keys)},' in (tmp_path / "page.html").read_text()
    assert "The cluster changed" in report["notes"][-1]


@pytest.mark.any_server
def test_an_interrupted_report_says_so_and_so_does_its_rest(lab, proxy, cluster, tmp_path):
    keys = cluster.load(numbered(3000))
    held = HeldReport(lab, proxy, "--separator", "y", "--html", tmp_path / "page.html")
    held.child.send_signal(signal.SIGINT)
    report = held.result(128 + signal.SIGINT)
    assert 0 < report["keys"] < len(keys) and not report["complete"] and "incomplete" in report["notes"][0]
    assert column(report["prefixes"], "prefix")["key"] == report["keys"]
    assert '"complete":false' in (tmp_path / "page.html").read_text()

    rest = scan(proxy, "--report", *resume_flag(held.errors())).stdout.decode()
    assert rest.startswith(f"INCOMPLETE: {len(keys) - report['keys']:,} keys") and "began at --cursor" in rest


@pytest.mark.any_server
def test_a_scan_that_begins_again_gives_a_whole_report(proxy, cluster, client):
    keys = cluster.load(numbered(600))
    report = report_of(proxy, "--skip-unreachable", "--cursor", client.ok("SCAN", 0)[0].decode())
    assert (report["keys"], report["complete"], report["notes"]) == (len(keys), True, [])


@pytest.mark.any_server
@pytest.mark.parametrize("is_interrupted", [False, True])
def test_the_report_of_a_failed_run_waits_for_its_reader(lab, proxy, cluster, is_interrupted):
    cluster.load(bytes(name) + b":k" for name in itertools.product(b"ghijklmnopqrstuvwx", repeat=3))
    run = Run(lab, proxy, "--report", "--format", "json", "--unique-memory", "64kb")
    with pytest.raises(subprocess.TimeoutExpired):
        run.child.wait(1)
    if is_interrupted:
        run.child.send_signal(signal.SIGINT)
        assert run.child.wait(TIMEOUT) == 130
    else:
        assert not json.loads(b"".join(run.lines(status=1)))["complete"]


def test_one_node_of_a_cluster_is_incomplete_and_a_standalone_server_is_not(cluster, standalone):
    cluster.load(numbered(100))
    report = report_of(cluster.primaries[0])
    assert not report["complete"] and "one node of a cluster" in report["notes"][0]
    standalone.client().ok("SET", "{a}:1", "v")
    report = report_of(standalone)
    assert report["complete"] and column(report["shards"], "node") == {None: 1}


def test_a_report_without_a_shard_is_incomplete(lab):
    cluster = lab.cluster(options={"cluster-require-full-coverage": "no", "cluster-node-timeout": 60_000})
    keys, lost = cluster.load(numbered(600)), cluster.primaries[1]
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "1s"}})
    lost.kill()
    report = report_of(proxy, "--skip-unreachable", status=1)
    live = Counter(node.address for node in map(cluster.node_of, keys) if node is not lost)
    assert column(report["shards"], "node") == live and not report["complete"]


@pytest.mark.any_server
@pytest.mark.parametrize(
    "arguments, complaint",
    [
        (["--report", "--format", "csv"], "text or json"),
        (["--report", "--separator", ""], "--separator"),
        (["--report", "--separator", "*"], "--separator"),
        (["--separator", "/"], "--separator goes with --report"),
        (["--report", "--columns", "key"], "--columns"),
        (["--report", "--unlink", "--match", "*", "--yes"], "--unlink"),
    ],
)
def test_options_that_make_no_report_are_refused(proxy, arguments, complaint):
    assert complaint in scan(proxy, *arguments, status=2).stderr.decode()


@pytest.mark.any_server
def test_a_page_is_replaced_only_by_a_report(lab, proxy, tmp_path):
    old, new, nobody = tmp_path / "old.html", tmp_path / "new.html", ("-p", lab.port())
    refusal = scan(proxy, *nobody, "--html", tmp_path / "absent/page.html", status=1).stderr
    assert re.fullmatch(rb"respan-scan: cannot write .*: No such file or directory\n", refusal)
    assert b"No space left" in scan(proxy, "--html", "/dev/full", status=1).stderr

    old.write_text("old" * 100_000)
    for page in (old, new):
        assert not scan(proxy, *nobody, "--html", page, status=1).stdout
    assert old.read_text() == "old" * 100_000 and not new.exists()
    scan(proxy, "--html", old)
    assert old.read_text().endswith("</html>\n")


@pytest.mark.any_server
def test_a_page_that_finds_no_room_leaves_the_older_one(proxy, tmp_path):
    old, new = tmp_path / "old.html", tmp_path / "new.html"
    old.write_text("old")
    cramped = ["sh", "-c", "trap '' XFSZ; ulimit -f 2; exec \"$@\"", "sh"]
    for page in (old, new):
        done = subprocess.run(cramped + command(proxy, "--html", page), capture_output=True, timeout=TIMEOUT)
        assert done.returncode == 1 and b"File too large" in done.stderr and done.stdout
    assert old.read_text() == "old" and not new.exists()


@pytest.mark.any_server
@pytest.mark.unsanitized
def test_the_page_can_be_clicked_into_keeps_keys_as_text_and_loads_nothing(lab, proxy, cluster, tmp_path):
    cluster.load([*numbered(300, b"cache:page:"), *numbered(100, b"cache:" + MARKUP + b":"), *BINARY])
    cluster.load(b"session:%c%c:token" % pair for pair in itertools.product(b"ghijklmnop", repeat=2))
    scan(proxy, "--report", "--html", tmp_path / "page.html")
    browser = lab.keep(Browser())
    url = browser.open(tmp_path / "page.html")

    browser.click("[data-measure=keys]")
    assert browser.texts("#treemap > * > .label b")[:2] == ["cache:", "session:"]
    browser.click("#treemap > button")
    assert browser.texts("#trail b") == ["cache:"]
    assert browser.texts("#treemap .label b") == ["…page:", f"…{MARKUP.decode()}:"]
    areas = browser.evaluate("[...byId('treemap').children].map(e => e.offsetWidth * e.offsetHeight)")
    assert areas[0] / areas[1] == pytest.approx(3, rel=0.02)
    browser.click("#trail button")
    assert {r"\xff\xfe:{\r\n}:", r"\x1b[2J:", "café:"} <= set(browser.texts("#prefixes td:first-child"))
    assert len(browser.texts(".shard")) == 3 and browser.texts(".column")[-1] == "506never"
    browser.click("#prefixes tr:nth-child(3) button")
    assert browser.texts("#trail b") == ["session:"] and len(browser.texts("#prefixes td:first-child")) == 100
    assert browser.texts("#treemap .label b")[0] == "(lighter prefixes and other keys)"

    assert not browser.texts("img") and len(browser.texts("script")) == 2
    assert [event["request"]["url"] for event in browser.reported("Network.requestWillBeSent")] == [url]
    assert not browser.reported("Runtime.exceptionThrown") and not browser.reported("Log.entryAdded")
