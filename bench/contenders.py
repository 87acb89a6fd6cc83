"""Starts respan and its peers, each with one thread on a core of its own, in front of real nodes."""

import functools
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import HOST, Authority, Client, Cluster, Lab, Node, Process

RESPAN = "respan"
TWIN = "respan again"  # A second process of the same program. Its ratio to the first is the noise.
BASELINE = "baseline"  # Another build of respan, or other settings.
PREDIXY, TWEMPROXY, HAPROXY, DIRECT = "predixy", "twemproxy", "haproxy", "direct"

# A peer's buffer size: its default, and the cheapest that was found for small and for large values.
BUFFERS = {PREDIXY: (4096, 4096, 65536), TWEMPROXY: (16384, 2048, 65536), HAPROXY: (16384, 16384, 131072)}


@dataclass(frozen=True)
class Setup:
    """What a contender is started for."""

    nodes: int = 3
    workers: int = 1
    tls: bool = False
    busy_poll: str | None = None
    large_values: bool = False  # Peers get buffers to match. respan always runs on its defaults.


@dataclass(frozen=True)
class Variant:
    binary: Path
    arguments: Sequence[str]


@dataclass(frozen=True)
class Endpoint:
    port: int
    process: Process | None  # None for a direct connection.
    nodes: list[Node]
    tls: Authority | None = None

    def client(self) -> Client:
        return Client(self.port, tls=self.tls.context() if self.tls else None)


def find_program(name: str | None) -> str | None:
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") if name else None
    return os.path.abspath(found) if found else None


class Contenders:
    """The nodes live as long as `lab`. A proxy lives as long as the lab that is given to `start`."""

    def __init__(self, lab: Lab, variants: dict[str, Variant], tuned: bool = True) -> None:
        self.lab, self.variants, self.tuned = lab, variants, tuned
        self.peers = {
            PREDIXY: find_program(os.environ.get("PREDIXY")),
            TWEMPROXY: find_program("nutcracker"),
            HAPROXY: find_program("haproxy"),
        }
        self.available = [*variants, *(name for name, path in self.peers.items() if path), DIRECT]
        *other_cores, proxy_core = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, other_cores or [proxy_core])  # Nodes and load generators inherit this.
        self._pinned = ["taskset", "--cpu-list", str(proxy_core)]
        self._cluster = functools.cache(self._new_cluster)

    def _new_cluster(self, nodes: int) -> Cluster:
        return self.lab.cluster(nodes, options={"cluster-node-timeout": 600_000})

    @functools.cached_property
    def _shards(self) -> list[Node]:
        return [self.lab.node() for _ in range(3)]

    @functools.cached_property
    def _single(self) -> Node:
        return self.lab.node()

    def start(self, lab: Lab, name: str, setup: Setup) -> Endpoint:
        if name in self.variants:
            return self._respan(lab, self.variants[name], setup)
        if name == DIRECT:
            return Endpoint(self._single.port, None, [self._single])
        return {PREDIXY: self._predixy, TWEMPROXY: self._twemproxy, HAPROXY: self._haproxy}[name](lab, setup)

    def _respan(self, lab: Lab, variant: Variant, setup: Setup) -> Endpoint:
        cluster, authority = self._cluster(setup.nodes), lab.authority() if setup.tls else None
        settings: dict[str, dict[str, object]] = {"proxy": {"workers": setup.workers}}
        if setup.busy_poll:
            settings["proxy"]["busy_poll"] = setup.busy_poll
        tls_port = lab.port()
        if authority:
            settings["tls"] = {"listen": f"{HOST}:{tls_port}", **vars(authority.issue())}
        proxy = lab.proxy(
            cluster, settings, binary=variant.binary, arguments=variant.arguments, wrapper=self._pinned
        )
        return Endpoint(tls_port if authority else proxy.port, proxy, cluster.nodes, authority)

    def _buffer(self, name: str, setup: Setup) -> int:
        default, small, large = BUFFERS[name]
        return (large if setup.large_values else small) if self.tuned else default

    def _peer(self, lab: Lab, name: str, port: int, lines: list[str], arguments: str) -> Process:
        """Writes `lines` to a file named peer.conf, which `arguments` must mention."""
        folder = lab.folder(f"{name}-")
        (folder / "peer.conf").write_text("\n".join(lines) + "\n")
        process = lab.keep(Process([*self._pinned, self.peers[name], *arguments.split()], port, folder))
        process.start()
        return process

    def _predixy(self, lab: Lab, setup: Setup) -> Endpoint:
        """Without the latency monitors of its example configuration, which cost time."""
        port, nodes = lab.port(), self._cluster(setup.nodes).nodes
        lines = [f"Bind {HOST}:{port}", "WorkerThreads 1", f"BufSize {self._buffer(PREDIXY, setup)}"]
        lines += ["ClusterServerPool {", "Servers {", *(f"+ {node.address}" for node in nodes), "}", "}"]
        return Endpoint(port, self._peer(lab, PREDIXY, port, lines, "./peer.conf"), nodes)

    def _twemproxy(self, lab: Lab, setup: Setup) -> Endpoint:
        """It knows no cluster, so it shards over three standalone servers."""
        port = lab.port()
        lines = ["pool:", f"  listen: {HOST}:{port}", "  redis: true", "  preconnect: true"]
        lines += ["  backlog: 4096", "  hash: fnv1a_64", "  distribution: modula", "  servers:"]
        lines += [f"    - {node.address}:1" for node in self._shards]
        buffer = self._buffer(TWEMPROXY, setup)
        arguments = f"-c peer.conf --stats-addr {HOST} --stats-port {lab.port()} --mbuf-size {buffer}"
        return Endpoint(port, self._peer(lab, TWEMPROXY, port, lines, arguments), self._shards)

    def _haproxy(self, lab: Lab, setup: Setup) -> Endpoint:
        """It forwards bytes to one standalone server, and parses nothing."""
        port, authority, certificate = lab.port(), lab.authority() if setup.tls else None, ""
        if authority:
            identity, bundle = authority.issue(), authority.folder / "bundle.pem"
            bundle.write_text(identity.cert_file.read_text() + identity.key_file.read_text())
            certificate = f"ssl crt {bundle}"
        lines = ["global", "nbthread 1", "maxconn 1500", f"tune.bufsize {self._buffer(HAPROXY, setup)}"]
        lines += ["listen redis", "mode tcp", *(f"timeout {t} 10m" for t in ("connect", "client", "server"))]
        lines += [f"bind {HOST}:{port} {certificate}", f"server node {self._single.address}"]
        process = self._peer(lab, HAPROXY, port, lines, "-db -f peer.conf")
        return Endpoint(port, process, [self._single], authority)
