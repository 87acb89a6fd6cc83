"""One redis-server process."""

import functools
import os
import secrets
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .client import Client
from .ports import HOST
from .process import Process
from .tls import Authority
from .waiting import wait_for

# Directives of redis.conf, such as {"maxmemory": "10mb"}.
Options = Mapping[str, object]

DEFAULTS: Options = {
    "bind": HOST,
    "save": '""',
    "enable-debug-command": "local",
    "repl-diskless-sync-delay": 0,
}
CLUSTER_DEFAULTS: Options = {
    "cluster-enabled": "yes",
    "cluster-node-timeout": 2000,
    "cluster-allow-replica-migration": "no",
    "cluster-replica-validity-factor": 0,
}


def _tls_options(port: int, authority: Authority) -> Options:
    identity = authority.issue()
    return {
        "port": 0,
        "tls-port": port,
        "tls-cert-file": identity.cert_file,
        "tls-key-file": identity.key_file,
        "tls-ca-cert-file": authority.ca_file,
        "tls-auth-clients": "optional",
        "tls-cluster": "yes",
        "tls-replication": "yes",
    }


@functools.cache
def _identify(server: str) -> tuple[bool, tuple[int, ...]]:
    """Whether it is Valkey, and its major and minor version."""
    name, _, version = subprocess.check_output([server, "--version"], text=True).partition(" v=")
    return not name.startswith("Redis"), tuple(map(int, version.split(".")[:2]))


class Node(Process):
    """A member of a cluster if it has a `bus_port`. `admin` is a connection that is signed in."""

    admin: Client

    def __init__(
        self,
        port: int,
        folder: Path,
        bus_port: int = 0,
        server: str | None = None,
        password: str | None = None,
        tls: Authority | None = None,
        node_id: bytes | None = None,
    ) -> None:
        server = server or os.environ.get("REDIS_SERVER") or "redis-server"
        path = shutil.which(server)
        assert path, f"there is no program named {server}"
        super().__init__([os.path.abspath(path), "./redis.conf"], port, folder)
        self.is_valkey, self.version = _identify(path)
        self.bus_port, self.password, self.tls = bus_port, password, tls
        self.id = node_id or secrets.token_hex(20).encode()
        self.announced_port = port
        self._tls_context = tls.context(tls.issue()) if tls else None

    def __repr__(self) -> str:
        return f"<node {self.address}>"

    @property
    def address(self) -> str:
        """Where clients are told to find it."""
        return f"{HOST}:{self.announced_port}"

    def configure(self, options: Options) -> None:
        merged = dict(DEFAULTS, port=self.port)
        if self.bus_port:
            merged |= CLUSTER_DEFAULTS
            merged["cluster-port"] = self.bus_port
        if self.password:
            merged |= {"requirepass": f'"{self.password}"', "masterauth": f'"{self.password}"'}
        if self.tls:
            merged |= _tls_options(self.port, self.tls)
        lines = [f"{name} {value}\n" for name, value in {**merged, **options}.items()]
        (self.folder / "redis.conf").write_text("".join(lines))

    def await_ready(self) -> None:
        super().await_ready()
        self.admin = self.client()
        wait_for(lambda: isinstance(self.admin("DBSIZE"), int), "the node to load its data")

    def client(self, timeout: float = 30, **options: Any) -> Client:
        client = super().client(timeout, **{"tls": self._tls_context, **options})
        if self.password:
            client.ok("AUTH", self.password)
        return client

    def announce(self, port: int) -> None:
        """Has the cluster send this node's clients to `port`."""
        self.admin.ok("CONFIG", "SET", "cluster-announce-port", port)
        self.announced_port = port

    def view(self) -> list[list[bytes]]:
        """The fields of each line of CLUSTER NODES."""
        return [line.split() for line in self.admin.ok("CLUSTER", "NODES").splitlines()]

    def is_primary(self) -> bool:
        return bool(self.admin.ok("ROLE")[0] == b"master")

    def is_serving(self) -> bool:
        return b"cluster_state:ok" in self.admin.ok("CLUSTER", "INFO")

    def is_in_sync(self) -> bool:
        return self.admin.info("replication").get("master_link_status") == "up"

    def calls(self, command: str) -> int:
        """How often it has run a command, such as "scan" or "cluster|nodes"."""
        stats = self.admin.info("commandstats").get(f"cmdstat_{command.lower()}", "calls=0")
        return int(stats.split(",")[0].removeprefix("calls="))

    def await_reads(self, count: int = 3) -> None:
        """Waits until proxies have read the topology from it so many more times."""
        goal = self.calls("cluster|nodes") + count
        wait_for(lambda: self.calls("cluster|nodes") >= goal, "the proxy to read the topology")

    def flush(self) -> None:
        """Forgets keys, scripts, functions and statistics."""
        for command in ("FLUSHALL", "SCRIPT FLUSH", "FUNCTION FLUSH", "SLOWLOG RESET", "CONFIG RESETSTAT"):
            self.admin.ok(*command.split())


def published(node: Node) -> str:
    """Where it listens, whatever it announces."""
    return f"{HOST}:{node.port}"
