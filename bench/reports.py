"""Loads that look at every key once, to say what fills the memory. One run is a sample, however long."""

import json
import re
import subprocess
import time
from dataclasses import dataclass

from contenders import Endpoint
from harness import HOST, proxy_binary
from harness.client import Command
from loads import Load, Sample, pipe

MOST_SECONDS = 1800
LETTERS = bytes.maketrans(b"0123456789", b"ghijklmnop")


def _command(number: int) -> Command:
    """A third of the keys have a tag of their own, and a third a prefix, which fills the report's tables."""
    if number % 3 == 0:
        return "SET", b"session:%d" % number, "v", "EX", 86400
    if number % 3 == 1:
        return "HSET", b"{user:%d}:profile" % number, "name", "v"
    return "SET", b"page:%s:title" % (b"%d" % number).translate(LETTERS), "v"


def _timed(*command: object) -> tuple[str, Sample]:
    """A child of Python inherits its peak of memory, so GNU time stands between them."""
    began = time.perf_counter()
    words = ["/usr/bin/time", "--format", "%M", *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=MOST_SECONDS)
    assert done.returncode == 0, f"{command[0]} failed: {done.stderr[-500:]}"
    seconds, kib = time.perf_counter() - began, int(done.stderr.split()[-1])
    return done.stdout, {"report": seconds, "report memory": kib / 1024}


@dataclass(frozen=True)
class Report(Load):
    needs_warm_up = False

    def fill(self, endpoint: Endpoint) -> None:
        """Adds to the keys of a smaller report."""
        with endpoint.client() as client:
            if self._stored(endpoint) > self.keys or not client.ok("EXISTS", _command(0)[1]):
                client.ok("FLUSHALL")
        pipe(endpoint.port, map(_command, range(self._stored(endpoint), self.keys)))
        assert self._stored(endpoint) == self.keys, "the keys did not reach the nodes"

    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        tool = proxy_binary().with_name("respan-scan")
        output, sample = _timed(tool, "-h", HOST, "-p", endpoint.port, "--report", "--format", "json")
        assert json.loads(output)["keys"] >= self.keys, f"the report missed keys: {output[:200]}"
        return sample


@dataclass(frozen=True)
class MemKeys(Report):
    def run(self, endpoint: Endpoint, seconds: float, rate: float) -> Sample:
        output, sample = _timed("redis-cli", "-h", HOST, "-p", endpoint.port, "--memkeys")
        sampled = re.search(r"Sampled (\d+) keys", output)
        assert sampled and int(sampled[1]) >= self.keys, f"redis-cli missed keys: {output[-500:]}"
        return sample
