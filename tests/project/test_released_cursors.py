"""Cursors that a release has issued resume here. Guards name live processes, so the release is built."""

import subprocess

import pytest

from harness import ROOT, Iteration, build, numbered, slot_of

RELEASES = ["7a8b896"]
KEYS = numbered(6000) + numbered(5000, b"{big}")

pytestmark = pytest.mark.unsanitized


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    archive = subprocess.run(["git", "-C", ROOT, "archive", request.param], capture_output=True)
    if archive.returncode != 0:
        pytest.skip("this copy of the source lacks its history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    build(tmp_path, "build/respan", "-O0")
    return tmp_path / "build/respan"


def test_every_kind_of_cursor_resumes(lab, release):
    cluster = lab.cluster()
    cluster.load(KEYS)
    old = lab.proxy(cluster, binary=release).client()

    def begin():
        yield Iteration(old, "COUNT", 100).until(5500), KEYS
        yield Iteration(old, "MATCH", "*7", "COUNT", 10).until(500), [k for k in KEYS if k.endswith(b"7")]
        yield Iteration(old, "MATCH", "{big}*", "COUNT", 100).until(2000), KEYS[6000:]
        for number, cursor in enumerate(old.ok("PROXY", "SCAN", "SPLIT", 2)):
            share = [key for key in KEYS if slot_of(key) >> 13 == number]
            yield Iteration(old, "COUNT", 100, cursor=cursor).until(len(share) // 2), share

    def resume(scans, client, repeats):
        for scan, keys in scans:
            scan.client = client
            scan.finish().verify(keys, repeats)

    new = lab.proxy(cluster).client()
    resume(list(begin()), new, repeats=0)

    # The new proxy has seen the cluster as it was, but must not take the old one's nodes as confirmed.
    scans = list(begin())
    in_repair = Iteration(old, "COUNT", 100).step()
    last = max(cluster.primaries, key=lambda node: node.id)
    unseen = [Iteration(old, "COUNT", 100).step(), Iteration(old, "COUNT", 100).step()]
    for node in cluster.primaries:
        cluster.move_all([slot for slot in map(slot_of, KEYS[:60]) if cluster.owner[slot] is node], last)
    cluster.move(slot_of("big"), cluster.other_than(cluster.node_of("big")))
    unseen[0].until(len(KEYS) * 0.4)
    while int(in_repair.cursor) >> 50 < 3:
        in_repair.step()
    while int(unseen[1].cursor) >> 50 != 4:
        assert not unseen[1].step().done
    resume(scans + [(scan, KEYS) for scan in [in_repair, *unseen]], new, repeats=2)
