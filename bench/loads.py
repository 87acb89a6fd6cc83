"""Kinds of load. Each runs for about a given time, and yields one sample."""

import contextlib
import csv
import itertools
import json
import math
import os
import statistics
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from contenders import Endpoint
from harness import HOST, ROOT, encode, output_of, wait_for
from harness.client import Command

GENERATORS = Path(os.environ.get("BUILD", ROOT / "build")) / "bench"

# Values by the name of their metric; see metrics.py. `requests` is the work that was done.
Sample = dict[str, float]


def pipe(port: int, commands: Iterator[Command]) -> None:
    """Loads millions of keys without Python reading the replies."""
    while batch := b"".join(map(encode, itertools.islice(commands, 100_000))):
        output_of("redis-cli", "-h", HOST, "-p", port, "--pipe", input=batch)


@dataclass(frozen=True)
class Load(ABC):
    keys: int = 10_000
    size: int = 64
    needs_warm_up: ClassVar[bool] = True

    def fill(self, endpoint: Endpoint) -> None:
        """Writes every key through the contender, unless its nodes have them, so that all reads hit."""
        names, value = [b"key:%012d" % n for n in range(self.keys)], b"x" * self.size
        with endpoint.client() as client:
            wait_for(lambda: client("GET", "absent") is None, "the contender to route")
            if client("GET", names[-1]) != value or self._stored(endpoint) != self.keys:
                for node in endpoint.nodes:
                    node.admin.ok("FLUSHALL")
                client.pipeline(("SET", name, value) for name in names)
        assert self._stored(endpoint) == self.keys, "the keys did not reach the nodes"

    @staticmethod
    def _stored(endpoint: Endpoint) -> int:
        return sum(node.admin.ok("DBSIZE") for node in endpoint.nodes)

    @abstractmethod
    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        """`rate` is the contender's throughput when last measured, or 0."""


@dataclass(frozen=True)
class Flood(Load):
    """redis-benchmark: SET and then GET, whose latencies are averaged; or another command."""

    clients: int = 50
    depth: int = 1
    command: tuple[str, ...] = ()
    resp3: bool = False
    reconnects: bool = False  # A new connection for each request.
    least: int = 2  # Round trips of each client.

    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        tests, wave = 1 if self.command else 2, self.clients * self.depth
        count = wave * max(self.least, math.ceil(rate * seconds / tests / wave))
        options = f"-h {HOST} -p {endpoint.port} -c {self.clients} -P {self.depth} -n {count} --csv".split()
        options += f"-r {self.keys} -d {self.size}".split() + ["-3"] * self.resp3
        options += ["-k", "0"] * self.reconnects
        if endpoint.tls:
            options += ["--tls", "--cacert", str(endpoint.tls.ca_file)]
        options += self.command or ["-t", "set,get"]
        lines = output_of("redis-benchmark", *options).splitlines()
        rows = list(csv.DictReader(line for line in lines if line.startswith('"')))  # Without its warnings.
        assert len(rows) == tests, f"redis-benchmark reported {rows}"
        return {
            "requests": count * tests,
            # It times in milliseconds, so the first, shortest run can seem infinitely fast.
            "throughput": statistics.harmonic_mean(min(float(row["rps"]), count * 1000) for row in rows),
            **{p: 1000 * statistics.mean(float(r[f"{p}_latency_ms"]) for r in rows) for p in ("p50", "p99")},
        }


@dataclass(frozen=True)
class Probe(Load):
    """Single GETs, timed precisely: `per_second` of them, or with 0 as many as are answered."""

    clients: int = 1
    per_second: int = 0

    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        arguments = (endpoint.port, self.clients, self.keys, self.per_second, int(seconds * 1000))
        sample: Sample = json.loads(output_of(GENERATORS / "latency", *arguments))
        sample["throughput"] = sample["requests"] / sample.pop("seconds")
        return sample


@dataclass(frozen=True)
class ProbeDuringScan(Probe):
    """The same, while another client searches again and again for a pattern that few keys match."""

    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        command = [str(GENERATORS / "iterate"), str(endpoint.port), "*12345", str(int(seconds * 1000) + 20)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as scanner:
            sample = super().run(endpoint, seconds, rate)
            scanned = json.loads(scanner.communicate()[0])
        return {"p50": sample["p50"], "p99": sample["p99"]} | _scan_time(scanned)


def _scan_time(scanned: Sample) -> Sample:
    return {"scan": 1000 * scanned["seconds"] / scanned["iterations"]}


@dataclass(frozen=True)
class FullScan(Load):
    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        scanned = json.loads(output_of(GENERATORS / "iterate", endpoint.port, "", int(seconds * 1000)))
        assert scanned["keys"] >= self.keys * scanned["iterations"], f"a scan missed keys: {scanned}"
        return _scan_time(scanned)


@dataclass(frozen=True)
class Idle(Load):
    """Fifty clients that are connected, and silent."""

    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        assert endpoint.process
        with contextlib.ExitStack() as clients:
            for _ in range(50):
                clients.enter_context(endpoint.client()).ok("GET", "key")
            before = endpoint.process.cpu_seconds()
            time.sleep(seconds)
            used = endpoint.process.cpu_seconds() - before
        return {"idle": 1000 * used / seconds}
