"""The table of workloads: who runs which load, and what respan must reach."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from contenders import BASELINE, DIRECT, HAPROXY, PREDIXY, RESPAN, TWEMPROXY, TWIN, Setup
from loads import Flood, FullScan, Idle, Load, Probe, ProbeDuringScan
from reports import MemKeys, Report
from targets import Target

KIB = 1024
ANY_KEY = "key:__rand_int__"
SLACK = 1.25  # What still counts as flat, or as linear.


@dataclass(frozen=True)
class Entry:
    label: str
    contender: str
    load: Load
    setup: Setup = Setup()


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    entries: Sequence[Entry]
    targets: Sequence[Target] = ()
    seconds: float = 0.25  # Of one sample.
    most_rounds: int = 1000


def against(load: Load, *peers: str, setup: Setup = Setup()) -> list[Entry]:
    setup = replace(setup, large_values=load.size > KIB)
    return [Entry(name, name, load, setup) for name in (RESPAN, TWIN, BASELINE, *peers)]


def headline(name: str, title: str, load: Flood, of_peer: float, of_floor: float, *more: Target) -> Workload:
    targets = [Target("cpu", of_peer, (PREDIXY, TWEMPROXY)), Target("cpu", of_floor, (HAPROXY,))]
    targets += [Target("throughput", 1, (PREDIXY,)), Target("p99", 1, (PREDIXY,)), *more]
    return Workload(name, title, against(load, PREDIXY, TWEMPROXY, HAPROXY, DIRECT), targets, 0.55)


def ahead(name: str, title: str, load: Flood, of_predixy: float, nodes: int = 3) -> Workload:
    targets = [Target("cpu", of_predixy, (PREDIXY,)), Target("p50", 1, (PREDIXY,))]
    return Workload(name, title, against(load, PREDIXY, setup=Setup(nodes=nodes)), targets, 0.55)


def quiet(name: str, title: str, load: Probe) -> Workload:
    return Workload(name, title, against(load, PREDIXY), [Target("p50", 1, (PREDIXY,))])


def growth(name: str, title: str, load: Flood, grown: Flood, factor: float, nodes: int = 3) -> Workload:
    """respan against itself. A request of the grown load may cost `factor` times as much."""
    entries = [Entry("grown", RESPAN, grown, Setup(nodes=nodes)), Entry("usual", RESPAN, load)]
    return Workload(name, title, entries, [Target("cpu", factor * SLACK, ("usual",), "grown")])


def mget(keys: int) -> Flood:
    return Flood(command=("MGET", *[ANY_KEY] * keys))


PLAIN, PIPELINED, ALONE = Flood(), Flood(depth=32), Flood(clients=1)
LARGE, MGET = Flood(keys=500, size=16 * KIB, depth=4), mget(100)
EVAL = Flood(command=("EVAL", "return redis.call('get', KEYS[1])", "1", ANY_KEY))
GET = Flood(command=("GET", ANY_KEY))
SCANNED = 200_000
REPORTED = int(os.environ.get("REPORT_KEYS", 1_000_000))

HEADLINE = [
    headline("plain", "50 clients, 64 B, no pipeline", PLAIN, 0.75, 0.8, Target("memory", 10)),
    headline("pipelined", "50 clients, 64 B, 32 deep", PIPELINED, 0.70, 1.15),
    headline("large", "50 clients, 16 KiB, 4 deep", LARGE, 0.85, 0.95),
    headline("alone", "One client", ALONE, 1.0, 0.9),
]

LOADS = [
    ahead("get-1", "GET, one client", replace(GET, clients=1), 0.9),
    ahead("get-4", "GET, 4 clients", replace(GET, clients=4), 0.9),
    ahead("get-10-deep", "GET, 10 clients, 16 deep", replace(GET, clients=10, depth=16), 0.8),
    ahead("get-reconnect", "GET, 20 clients that reconnect", replace(GET, clients=20, reconnects=True), 0.8),
    ahead("get-30-nodes", "GET, 50 clients, 30 primaries", GET, 0.65, nodes=30),
    ahead("get-50", "GET, 50 clients", GET, 0.5),
    ahead("get-50-deep", "GET, 50 clients, 32 deep", replace(GET, depth=32), 0.5),
    ahead("eval", "EVAL, 50 clients", EVAL, 0.7),
]

WORKLOADS = [
    *HEADLINE,
    *LOADS,
    quiet("latency-1", "GET, one client, timed precisely", Probe(clients=1)),
    quiet("latency-4", "GET, 4 clients, timed precisely", Probe(clients=4)),
    quiet("low-rate", "GET, 50 clients, 2,000 a second in all", Probe(clients=50, per_second=2000)),
    Workload(
        "busy-poll",
        "GET, one client, with busy_poll = 100us",
        [Entry(name, name, Probe(), Setup(busy_poll="100us")) for name in (RESPAN, TWIN, PREDIXY)],
        [Target("p50", 0.8, (PREDIXY,))],
    ),
    Workload("mget", "MGET of 100 keys across slots", against(MGET, PREDIXY, TWEMPROXY)),
    Workload(
        "huge",
        "4 clients, 1 MB values",
        against(Flood(keys=30, size=1_000_000, clients=4), PREDIXY, TWEMPROXY, HAPROXY),
    ),
    # redis-benchmark connects all at once, which overflows predixy's backlog and stalls for seconds.
    Workload("crowd", "GET, 1,000 clients", against(Probe(clients=1000), PREDIXY, HAPROXY), seconds=0.5),
    Workload("resp3", "50 clients, 64 B, RESP3", against(Flood(resp3=True), HAPROXY)),
    # Few clients and many requests, or the handshakes would be most of the cost.
    Workload(
        "tls", "10 clients, 64 B, TLS", against(Flood(clients=10, least=800), HAPROXY, setup=Setup(tls=True))
    ),
    Workload(
        "scan",
        f"A full SCAN of {SCANNED:,} keys with COUNT 1000",
        against(FullScan(keys=SCANNED), PREDIXY),
        [Target("scan", 1, (PREDIXY,))],
    ),
    Workload(
        "get-during-scan",
        f"GET, 2,000 a second, during a sparse SCAN of {SCANNED:,} keys",
        against(ProbeDuringScan(keys=SCANNED, clients=10, per_second=2000), PREDIXY),
        [Target("p99", 1.5, (PREDIXY,))],
    ),
    Workload(
        "idle",
        "50 idle clients",
        [Entry(name, name, Idle()) for name in (RESPAN, BASELINE, PREDIXY)],
        [Target("idle", 2)],
        seconds=6,
        most_rounds=1,
    ),
    Workload(
        "workers",
        "50 clients, 64 B, two workers on one core",
        [Entry(RESPAN, RESPAN, PLAIN, Setup(workers=2)), Entry("one worker", RESPAN, PLAIN)],
        [Target("balance", 0.4)],
    ),
    growth("depth", "From 32 to 320 deep", PIPELINED, replace(PIPELINED, depth=320), 1),
    growth("key-count", "From 100 to 1,000 keys in an MGET", MGET, mget(1000), 10),
    growth("value-size", "From 16 to 160 KiB", LARGE, replace(LARGE, size=160 * KIB), 10),
    # One client shows the cost of routing alone. With many, more nodes also mean smaller batches.
    growth("nodes-alone", "From 3 to 30 nodes, one client", ALONE, ALONE, 1, nodes=30),
    growth("nodes", "From 3 to 30 nodes, 50 clients, 32 deep", PIPELINED, PIPELINED, 1, nodes=30),
    Workload(
        "report",
        f"respan-scan --report on {REPORTED:,} keys",
        [Entry(RESPAN, RESPAN, Report(REPORTED)), Entry("redis-cli --memkeys", RESPAN, MemKeys(REPORTED))],
        [Target("report", 1, ("redis-cli --memkeys",))],
        most_rounds=3,
    ),
    Workload(
        "report-memory",
        f"respan-scan --report, from {REPORTED:,} to {10 * REPORTED:,} keys",
        [Entry("usual", RESPAN, Report(REPORTED)), Entry("grown", RESPAN, Report(10 * REPORTED))],
        [Target("report memory", 2, ("usual",), "grown")],
        most_rounds=1,
    ),
]
