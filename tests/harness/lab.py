"""The owner of every process, port and file of one test."""

import contextlib
import functools
import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from .cluster import Cluster
from .fake_node import FakeNode
from .node import Node, Options
from .ports import HOST, Reservation
from .proxy import Proxy, Settings, merge, proxy_binary
from .relay import Relay
from .tls import Authority


class Stoppable(Protocol):
    def stop(self) -> None:
        ...


Kept = TypeVar("Kept", bound=Stoppable)


def _access_to(node: Node) -> dict[str, object]:
    access: dict[str, object] = {}
    if node.password:
        access |= {"password": f'"{node.password}"'}
    if node.tls:
        access |= {"tls": True, "tls_ca_file": node.tls.ca_file}
    return access


class Lab:
    """Closing it stops what it started, newest first. With a `root`, all is left running there instead."""

    def __init__(self, root: Path | None = None) -> None:
        self.detached = root is not None
        self.root = root or Path(tempfile.mkdtemp(prefix="respan-"))
        self.proxies: list[Proxy] = []
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(shutil.rmtree, self.root, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self.detached:
            self._cleanup.close()

    def keep(self, thing: Kept) -> Kept:
        self._cleanup.callback(thing.stop)
        return thing

    def folder(self, prefix: str = "") -> Path:
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=self.root))
        if self.detached:
            (folder / "pid").touch()  # Marks it as ours to remove, even if its process never starts.
        return folder

    def port(self, preferred: int | None = None) -> int:
        return self.keep(Reservation(preferred)).port

    def authority(self) -> Authority:
        return Authority(self.folder())

    def new_node(self, clustered: bool, options: Options = {}, **access: Any) -> Node:
        """Not yet started."""
        port = self.port()
        node = Node(port, self.folder(f"node-{port}-"), self.port() if clustered else 0, **access)
        node.detached = self.detached
        node.configure(options)
        return self.keep(node)

    def node(self, options: Options = {}, **access: Any) -> Node:
        """A standalone server. `access` is any of `server` (a binary), `password` and `tls`."""
        node = self.new_node(False, options, **access)
        node.start()
        return node

    def cluster(
        self, primaries: int = 3, replicas: bool = False, servers: Sequence[str | None] = (), **node: Any
    ) -> Cluster:
        """The shards take their binary from `servers` in turn. The rest is as for `node`."""
        new_node = functools.partial(self.new_node, True, **node)
        shards = [{"server": servers[n % len(servers)]} if servers else {} for n in range(primaries)]
        cluster = Cluster(new_node)
        cluster.form([new_node(**s) for s in shards], [new_node(**s) for s in shards if replicas])
        return cluster

    def relay(self, cluster: Cluster, node: Node, delay: float = 0) -> Relay:
        """From now on, the cluster sends the clients of `node` through a relay."""
        relay = self.keep(Relay(self.port(), node, delay))
        node.announce(relay.port)
        cluster.settle()
        return relay

    def fake_node(self, cluster: Cluster, node: Node | None = None) -> FakeNode:
        """Takes the place of `node`, by default the first primary. It must not have a replica."""
        node = node or cluster.primaries[0]
        fake = self.keep(FakeNode(self.port(), node))
        node.announce(fake.port)
        cluster.settle()
        return fake

    def proxy(
        self,
        cluster: Cluster | None,
        settings: Settings = {},
        *,
        wait: bool = True,
        port: int | None = None,
        binary: Path | None = None,
        arguments: Sequence[object] = (),
        environment: Mapping[str, str] = {},
        wrapper: Sequence[str] = (),
    ) -> Proxy:
        """A proxy that knows the cluster's seeds, password and authority, unless `settings` say otherwise.

        It routes on return, or with `wait` false only listens. `wrapper` is a command such as prlimit.
        """
        port = port or self.port()
        workers = os.environ.get("RESPAN_WORKERS", 1)
        defaults: dict[str, Mapping[str, object]] = {
            "proxy": {"listen": f"{HOST}:{port}", "workers": workers, "drain_timeout": "200ms"}
        }
        if cluster:
            seeds = [node.address for node in cluster.primaries[:3]]
            defaults["cluster"] = {"seeds": seeds, **_access_to(cluster.primaries[0])}
        folder = self.folder("proxy-")
        proxy = Proxy(binary or proxy_binary(), port, folder, merge(defaults, settings), arguments)
        proxy.command[:0] = wrapper
        proxy.environment, proxy.detached = environment, self.detached
        self.proxies.append(self.keep(proxy))
        proxy.start()
        if wait:
            proxy.await_routing()
        return proxy
