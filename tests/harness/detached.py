"""Finds again what a detached `Lab` left running in its folder."""

import contextlib
import functools
import os
import select
import shutil
import signal
from pathlib import Path

from .cluster import Cluster
from .lab import Lab
from .node import Node
from .process import fingerprint

TERM_SECONDS = 10


def running_pid(folder: Path) -> int | None:
    """The process that was started in `folder`, and not a later one that got its id."""
    recorded = (folder / "pid").read_text()
    pid = int(recorded.split()[0]) if recorded else None
    return pid if pid and fingerprint(pid) == recorded else None


def folders(root: Path, kind: str = "*") -> list[Path]:
    return sorted(record.parent for record in root.glob(f"{kind}-*/pid"))


def _end(pid: int) -> None:
    with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid)) as handle:
        for number in (signal.SIGTERM, signal.SIGKILL):
            signal.pidfd_send_signal(handle.fileno(), number)
            if select.select([handle], [], [], TERM_SECONDS)[0]:
                return


def stop(root: Path) -> int:
    """Ends the processes, removes their folders, and tells how many were running."""
    ended = 0
    for folder in folders(root, "proxy") + folders(root, "node"):
        if pid := running_pid(folder):
            _end(pid)
            ended += 1
        shutil.rmtree(folder)
    with contextlib.suppress(OSError):
        root.rmdir()
    return ended


def _node(folder: Path) -> Node:
    options = dict(line.split(" ", 1) for line in (folder / "redis.conf").read_text().splitlines())
    node = Node(int(options["port"]), folder, int(options["cluster-port"]))
    node.admin = node.client()
    node.id = node.admin.ok("CLUSTER", "MYID")
    return node


def cluster(lab: Lab) -> Cluster:
    """The running nodes, in the roles that they now have."""
    nodes = [_node(folder) for folder in folders(lab.root, "node") if running_pid(folder)]
    assert nodes, f"no cluster is running in {lab.root}"
    found = Cluster(functools.partial(lab.new_node, True))
    found.discover(nodes)
    return found
