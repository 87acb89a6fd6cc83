#!/usr/bin/python3
"""Times a full SCAN through the proxy at two sizes of cluster data, and shows the proxy's peak memory.

examples:
  bench/scan_scale.py
  bench/scan_scale.py --keys 100000 1000000 --count 100
"""

import argparse
import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness import Client, Cluster, Lab, encode
from loads import pipe


def fill(cluster: Cluster, port: int, first: int, end: int) -> None:
    pipe(port, (("SET", b"key:%d" % number, b"v") for number in range(first, end)))
    stored = sum(node.admin.ok("DBSIZE") for node in cluster.primaries)
    if stored != end:
        sys.exit(f"loaded {stored} keys, not {end}")


def time_scan(client: Client, count: int, keys: int) -> float:
    """Counts keys without decoding them, so that Python is not what is measured."""
    cursor, seen = b"0", 0
    began = time.perf_counter()
    while seen == 0 or cursor != b"0":
        client.write(encode(("SCAN", cursor, "COUNT", count)))
        reply = b""
        while not is_whole(reply):
            reply += client.socket.recv(1 << 20)
        _, _, cursor, length, _ = reply.split(b"\r\n", 4)
        seen += int(length[1:])
    if seen != keys:
        sys.exit(f"the scan returned {seen} keys of {keys}")
    return time.perf_counter() - began


def is_whole(reply: bytes) -> bool:
    if reply.startswith(b"-"):
        sys.exit(f"SCAN answered {reply!r}")
    lines = reply.split(b"\r\n", 4)
    return len(lines) == 5 and lines[4].count(b"\n") == 2 * int(lines[3][1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--keys", type=int, nargs="+", default=[500_000, 5_000_000], help="sizes to measure")
    parser.add_argument("--count", type=int, default=1000, help="COUNT of each call")
    parser.add_argument("--rounds", type=int, default=5, help="scans at each size; the median is shown")
    options = parser.parse_args()

    print("| Keys | Seconds | µs per key | Proxy CPU, µs per key | Proxy peak memory, MiB |")
    print("|---|---|---|---|---|")
    with Lab() as lab:
        cluster = lab.cluster(options={"cluster-node-timeout": 60_000})
        loader, loaded = lab.proxy(cluster), 0
        for keys in sorted(options.keys):
            fill(cluster, loader.port, loaded, keys)
            loaded = keys
            proxy = lab.proxy(cluster)
            client, before = proxy.client(), proxy.cpu_seconds()
            seconds = statistics.median(time_scan(client, options.count, keys) for _ in range(options.rounds))
            cpu = (proxy.cpu_seconds() - before) / options.rounds
            per_key = f"{1e6 * seconds / keys:.2f} | {1e6 * cpu / keys:.3f}"
            print(f"| {keys:,} | {seconds:.2f} | {per_key} | {proxy.memory_mib('VmHWM'):.1f} |", flush=True)


if __name__ == "__main__":
    main()
