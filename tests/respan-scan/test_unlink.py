"""--unlink removes what was chosen and nothing else, and its count is true."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import threading
import time

import pytest

from harness import numbered, slot_of, wait_for
from scan_tool import ODD_KEYS, TIMEOUT, Run, command, failure, listed, middleman, resume_flag, scan

UNLINK = ["--match", "tmp:*", "--unlink", "--yes"]


class Dialogue:
    """A run on a terminal, which has come to its question."""

    def __init__(self, lab, server, *arguments, **redirected):
        self._screen, terminal = pty.openpty()
        keyboard = os.open(os.ttyname(terminal), os.O_RDONLY | os.O_NOCTTY)  # as after `< /dev/tty`
        streams = {"stdin": keyboard, "stdout": terminal, "stderr": terminal} | redirected
        self.child = subprocess.Popen(command(server, *arguments), **streams)
        os.close(terminal)
        os.close(keyboard)
        os.set_blocking(self._screen, False)
        lab.keep(self)
        self.shown = b""
        wait_for(lambda: self._read().endswith(b"[y/N] "), "the question")

    def _read(self):
        with contextlib.suppress(OSError):
            while data := os.read(self._screen, 65536):
                self.shown += data
        return self.shown

    def answer(self, text):
        os.write(self._screen, text)
        wait_for(lambda: self._read() and self.child.poll() is not None, "the end")
        return self.child.returncode, self._read().decode()

    def stop(self):
        self.child.kill()
        self.child.wait()
        os.close(self._screen)


@pytest.mark.threads
def test_it_removes_just_what_matches_and_passes_the_filters(proxy, cluster, client):
    large = "v" * 2000
    doomed = [b"tmp:" + key for key in [*ODD_KEYS, *numbered(200)]]
    cluster.run(("SET", key, large) for key in [*doomed, b"keep"])
    cluster.run([("SET", "tmp:small", 1), ("SET", "tmp:ttl", large, "EX", 999), ("SADD", "tmp:set", large)])
    filters = ["--no-ttl", "--min-size", "1kb", "--type", "STRING", "--parallel", 4]
    assert listed(proxy, *UNLINK, *filters, "--dry-run") == [b"would unlink 208 keys"]
    assert listed(proxy, *UNLINK, *filters) == [b"unlinked 208 keys"]
    assert listed(proxy) == [b"keep", b"tmp:set", b"tmp:small", b"tmp:ttl"]
    count = json.loads(scan(proxy, *UNLINK, "--format", "json").stdout)
    assert count == {"unlinked": 3, "in_doubt": 0, "spared": 0, "complete": True}
    assert client("KEYS", "*") == [b"keep"]


@pytest.mark.any_server
@pytest.mark.parametrize("answer", [b"\n", b"no\n", b"yesterday\n", b"\x04", signal.SIGINT])
def test_on_a_terminal_only_a_yes_removes_anything(lab, proxy, cluster, client, answer):
    cluster.load([b"tmp:\x1b[2J%d" % n for n in range(100)])
    dialogue = Dialogue(lab, proxy, "--match", "tmp:*", "--unlink", "--parallel", 2)
    assert dialogue.shown.count(b"  tmp:\\x1b[2J") == 10 and b"\x1b[2J" not in dialogue.shown
    if answer == signal.SIGINT:
        dialogue.child.send_signal(answer)
    status, shown = dialogue.answer(b"" if answer == signal.SIGINT else answer)
    assert status == (130 if answer == signal.SIGINT else 1) and shown.count("[y/N]") == 1
    assert "unlinked 0 keys" in shown and client("DBSIZE") == 100


def test_a_key_that_changes_after_it_was_looked_at_is_spared(lab, proxy, cluster, client):
    large = "v" * 2000
    cluster.run(("SET", b"{t}" + name, large) for name in (b"same", b"gone", b"ttl", b"shrunk", b"set"))
    filters = ["--no-ttl", "--min-size", "1kb", "--type", "string"]
    dialogue = Dialogue(lab, proxy, "--match", "{t}*", "--unlink", *filters, stderr=subprocess.DEVNULL)
    client.pipeline([("DEL", "{t}gone", "{t}set"), ("SADD", "{t}set", large)])
    client.pipeline([("EXPIRE", "{t}ttl", 1000), ("SET", "{t}shrunk", "v")])
    status, shown = dialogue.answer(b"y\n")
    assert status == 0 and "unlinked 1 key; spared 3 " in shown
    assert listed(proxy) == [b"{t}set", b"{t}shrunk", b"{t}ttl"]


def test_it_frees_a_server_that_is_out_of_memory(lab):
    server = lab.node()
    server.admin.ok("SET", "tmp:1", "v")
    server.admin.ok("CONFIG", "SET", "maxmemory", 1)
    assert listed(server, *UNLINK, "--no-ttl", "--min-size", 1) == [b"unlinked 1 key"]


def test_a_server_that_wants_a_password_is_not_taken_for_another_kind(lab):
    server = lab.node()
    server.admin.ok("CONFIG", "SET", "requirepass", "secret")
    assert "NOAUTH Authentication required" in failure(server, *UNLINK)


@pytest.mark.parametrize("denied", ["pttl", "memory", "eval", "type", "unlink"])
def test_without_a_right_it_stops_and_removes_nothing(lab, denied):
    server = lab.node()
    server.admin.ok("ACL", "SETUSER", "app", "on", ">word", "~*", "+@all", f"-{denied}")
    server.admin.ok("SET", "tmp:1", "v")
    done = scan(server, "--user", "app", "-a", "word", *UNLINK, "--no-ttl", "--min-size", 1, status=1)
    assert done.stdout == b"unlinked 0 keys\n" and b"trying again" not in done.stderr
    assert server.admin("DBSIZE") == 1


@pytest.mark.any_server
@pytest.mark.parametrize("reply", [b"-TRYAGAIN later\r\n", b"$-1\r\n", b"+OK\r\n", b":-7\r\n"])
def test_an_error_or_nonsense_is_not_taken_for_no_ttl(lab, proxy, cluster, client, reply):
    cluster.run([("SET", b"tmp:1", "v", "EX", 1000)])
    between = middleman(lab, proxy)
    between.on("PTTL", reply, times=1)
    scan(between, *UNLINK, "--no-ttl", status=0 if reply.startswith(b"-") else 1)
    assert client("DBSIZE") == 1 and not between.received("EVAL")


@pytest.mark.any_server
@pytest.mark.parametrize(
    "reply, runs, expected",
    [
        (b"", True, (19, 1)),
        (b"", False, (20, 0)),
        (b"-ERR node a:1 did not answer in 1s; the write may have been applied\r\n", True, (19, 1)),
        (b"-ERR node a:1 is unreachable (refused); the command was not run\r\n", False, (20, 0)),
    ],
)
def test_a_key_whose_answer_was_lost_is_counted_apart(lab, proxy, cluster, client, reply, runs, expected):
    cluster.load(numbered(20, b"tmp:"))
    between = middleman(lab, proxy)
    between.on("UNLINK", lambda peer: (runs and peer.forward(), reply)[1], times=1, close=not reply)
    count = json.loads(scan(between, *UNLINK, "--format", "json").stdout)
    assert (count["unlinked"], count["in_doubt"]) == expected and client("DBSIZE") == 0


@pytest.mark.any_server
@pytest.mark.parametrize("removal, filters", [("UNLINK", []), ("EVAL", ["--no-ttl", "--min-size", 1])])
def test_an_interrupted_run_counts_its_last_batch_and_resumes(lab, proxy, cluster, client, removal, filters):
    cluster.load(numbered(300, b"tmp:\xff"))
    between, interrupted = middleman(lab, proxy), threading.Event()
    between.on(removal, lambda peer: peer.forward(), times=50)
    between.on(removal, lambda peer: interrupted.wait(TIMEOUT) and peer.forward())
    run = Run(lab, between, *UNLINK, *filters, "--count", 20, "--format", "json", first_bytes=0)
    wait_for(lambda: len(between.received(removal)) > 50, "a batch to be under way")
    run.child.send_signal(signal.SIGINT)
    interrupted.set()
    count = json.loads(run.lines(status=130)[0])
    left = client("DBSIZE")
    assert 50 < count["unlinked"] == 300 - left < 300 and not count["in_doubt"] and not count["complete"]
    assert listed(proxy, *UNLINK, *resume_flag(run.errors())) == [b"unlinked %d keys" % left]


@pytest.mark.any_server
def test_an_interrupted_dry_run_says_that_its_count_is_partial(lab, proxy, cluster, client):
    cluster.load(numbered(300, b"tmp:\xff"))
    between = middleman(lab, proxy)
    between.on("SCAN", lambda peer: peer.forward(), times=1)
    between.on("SCAN", b"")
    arguments = [*UNLINK, "--dry-run", "--count", 20, "--format", "json"]
    run = Run(lab, between, *arguments, first_bytes=0)
    wait_for(lambda: len(between.received("SCAN")) > 1, "the second page")
    run.child.send_signal(signal.SIGINT)
    before = json.loads(run.lines(status=130)[0])
    after = json.loads(scan(proxy, *arguments, *resume_flag(run.errors())).stdout)
    assert before["would_unlink"] + after["would_unlink"] == client("DBSIZE") == 300
    assert after["complete"] and not before["complete"]


def test_a_new_connection_is_in_the_same_database_or_is_not_used(lab, standalone):
    zero, three = standalone.client(), standalone.client()
    three.ok("SELECT", 3)
    zero.ok("SET", "tmp:1", "v")
    three.ok("SET", "tmp:1", "v")
    between = middleman(lab, standalone)

    def refuse_select_from_now_on(error, times):
        between.on("UNLINK", lambda _: between.on("SELECT", error, times) or b"", times=1, close=True)

    refuse_select_from_now_on(b"-ERR DB index is out of range\r\n", times=1)
    assert "out of range" in failure(between, "-n", 3, *UNLINK)
    assert (zero("DBSIZE"), three("DBSIZE")) == (1, 1)
    refuse_select_from_now_on(b"-CLUSTERDOWN later\r\n", times=2)
    assert listed(between, "-n", 3, *UNLINK) == [b"unlinked 1 key"]
    assert (zero("DBSIZE"), three("DBSIZE")) == (1, 0)


def test_it_removes_nothing_on_a_node_of_a_cluster(lab, proxy, cluster, client):
    cluster.load(numbered(100, b"tmp:"))
    node = cluster.primaries[0]
    assert "one node of a cluster" in failure(node, *UNLINK)

    between = middleman(lab, proxy)
    between.on("UNLINK", lambda _: setattr(between, "node", node) or b"", times=1, close=True)
    assert "another kind of server" in failure(between, *UNLINK)
    assert client("DBSIZE") == 100


def test_a_reshard_and_an_outage_at_the_question_cost_neither_a_key_nor_the_pace(lab):
    cluster = lab.cluster(options={"cluster-node-timeout": 60_000})
    doomed = cluster.load(b"tmp:" + key for key in [*ODD_KEYS, *numbered(400)])
    kept = cluster.load(numbered(50, b"keep:"))
    proxy = lab.proxy(cluster)
    dialogue = Dialogue(lab, proxy, "--match", "tmp:*", "--unlink", "--rate", 400, "--parallel", 256)
    for slot in map(slot_of, sorted(doomed)[:5]):
        cluster.move(slot, cluster.other_than(cluster.owner[slot]))
    cluster.primaries[0].admin.ok("SAVE")
    cluster.restart(cluster.primaries[0])

    began = time.monotonic()
    status, shown = dialogue.answer(b"y\n")
    assert time.monotonic() - began >= 0.9
    assert status == 0 and f"unlinked {len(doomed)} keys" in shown
    assert set(proxy.client().ok("KEYS", "*")) == kept
