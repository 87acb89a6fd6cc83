"""Real nodes, the proxy and a small RESP client on loopback, for tests, benchmarks and scripts.

| Variable       | Meaning                            | Default      |
|----------------|------------------------------------|--------------|
| RESPAN         | the proxy binary                   | build/respan |
| RESPAN_WORKERS | workers of a proxy that names none | 1            |
| REDIS_SERVER   | the server binary                  | redis-server |

A `Lab` starts everything, and ends what it started. tests/conftest.py has the fixtures.
"""

from .client import NIL_ARRAY, Client, Error, encode
from .cluster import Cluster
from .fake_node import FakeNode, Peer
from .iteration import Iteration
from .keys import SLOTS, key_in_slot, numbered, slot_of
from .lab import Lab
from .node import Node, published
from .ports import HOST
from .process import Process
from .programs import build, output_of
from .proxy import ROOT, Proxy, Settings, proxy_binary
from .relay import Relay
from .tls import Authority, Identity
from .waiting import wait_for
from .writer import Writer

__all__ = [
    "HOST",
    "NIL_ARRAY",
    "ROOT",
    "SLOTS",
    "Authority",
    "Client",
    "Cluster",
    "Error",
    "FakeNode",
    "Identity",
    "Iteration",
    "Lab",
    "Node",
    "Peer",
    "Process",
    "Proxy",
    "Relay",
    "Settings",
    "Writer",
    "build",
    "encode",
    "key_in_slot",
    "numbered",
    "output_of",
    "proxy_binary",
    "published",
    "slot_of",
    "wait_for",
]
