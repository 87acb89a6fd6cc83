#!/usr/bin/python3
"""Measures the tables of docs/scan.md: what an iteration repeats, and what scans cost the nodes.

REDIS_SERVER names the nodes' binary, and RESPAN the proxy's.

examples:
  bench/scan_costs.py repeats
  REDIS_SERVER=valkey-server bench/scan_costs.py repeats costs
"""

import argparse
import itertools
import statistics
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness import Client, Cluster, Iteration, Lab, Node, numbered, slot_of

KEYS = numbered(60_000)


class Scene:
    """An iteration over three shards that is done with `behind`, inside `current`, and not yet at `ahead`."""

    def __init__(self, lab: Lab, proxies: int, replicas: bool) -> None:
        self.lab, self.cluster = lab, lab.cluster(replicas=replicas)
        self.cluster.load(KEYS)
        self.clients = itertools.cycle([lab.proxy(self.cluster).client() for _ in range(proxies)])
        self.scan = Iteration(next(self.clients), "COUNT", 100)
        self.behind, self.current, self.ahead = sorted(self.cluster.primaries, key=lambda node: node.id)
        self.moved: set[int] = set()
        while len(self.scan.seen) < len(KEYS) / 2:
            self.step()

    def step(self) -> None:
        self.scan.client = next(self.clients)
        self.scan.step(patient=True)

    def move(self, giver: Node, taker: Node, count: int, way: str = "migrate") -> None:
        slots = self.cluster.slots(giver)[:count]
        self.moved.update(slots)
        if way == "atomically":
            self.cluster.move_atomically(slots[0], slots[-1], taker)
        elif way == "untraced":
            self.cluster.move_without_trace(slots, taker)
        else:
            self.cluster.move_all(slots, taker)


def give_and_take(scene: Scene) -> None:
    scene.move(scene.current, scene.behind, 50)
    scene.move(scene.ahead, scene.current, 50)


def move_beside_others(scene: Scene) -> None:
    for _ in range(100):
        scene.move(scene.current, scene.behind, 1)
        next(scene.clients).ok("SCAN", 0)


def move_to_new_proxy(scene: Scene) -> None:
    scene.move(scene.ahead, scene.behind, 100)
    scene.clients = itertools.cycle([scene.lab.proxy(scene.cluster).client()])


EVENTS: dict[str, Callable[[Scene], object]] = {
    "100 slots leave a later node": lambda s: s.move(s.ahead, s.behind, 100),
    "100 slots leave the current node": lambda s: s.move(s.current, s.behind, 100),
    "100 slots come to the current node": lambda s: s.move(s.ahead, s.current, 100),
    "500 slots leave the current node atomically": lambda s: s.move(s.current, s.behind, 500, "atomically"),
    "500 slots come to the current node atomically": lambda s: s.move(s.ahead, s.current, 500, "atomically"),
    "100 slots leave the current node, with two proxies": lambda s: s.move(s.current, s.behind, 100),
    "100 slots leave the current node, while others send SCAN 0": move_beside_others,
    "A finished shard fails over": lambda s: s.cluster.fail_over(s.behind),
    "A later shard fails over": lambda s: s.cluster.fail_over(s.ahead),
    "The current shard fails over": lambda s: s.cluster.fail_over(s.current),
    "The current node gives 50 slots and takes 50": give_and_take,
    "100 slots come to the current node untraced": lambda s: s.move(s.ahead, s.current, 100, "untraced"),
    "100 slots move, and a new proxy goes on": move_to_new_proxy,
}


def measure_repeats() -> None:
    print("| Half way through | Keys moved | Keys repeated |\n|---|---|---|")
    for name, happen in EVENTS.items():
        with Lab() as lab:
            scene = Scene(lab, 2 if "two proxies" in name else 1, replicas="fails over" in name)
            node = scene.current
            if "atomically" in name and node.version < ((9, 0) if node.is_valkey else (8, 4)):
                continue
            happen(scene)
            while not scene.scan.done:
                scene.step()
            scene.scan.verify(KEYS, repeats=2)
            moved = sum(slot_of(key) in scene.moved for key in KEYS)
            print(f"| {name} | {moved / len(KEYS):.1%} | {scene.scan.repeats / len(KEYS):.1%} |", flush=True)


def bytes_sent(cluster: Cluster, work: Callable[[], object], times: int, pause: float = 0) -> float:
    """From each primary for one `work`, less the INFO that tells."""

    def total() -> int:
        return sum(int(node.admin.info("stats")["total_net_output_bytes"]) for node in cluster.primaries)

    work()
    first, before = total(), total()
    for _ in range(times):
        time.sleep(pause)
        work()
    return (total() - before - (before - first)) / times / len(cluster.primaries)


def measure_traffic() -> None:
    with Lab() as lab:
        cluster = lab.cluster(20)
        cluster.load(KEYS)
        client = lab.proxy(cluster, {"cluster": {"refresh_interval": "1h"}}).client()
        for name, work, times, pause in [
            ("`SCAN 0`, sent often", lambda: client.ok("SCAN", 0), 200, 0),
            ("`SCAN 0`, sent less than once a second", lambda: client.ok("SCAN", 0), 3, 1.1),
            ("A full iteration with no match", lambda: Iteration(client, "MATCH", "x*").finish(), 5, 1.1),
        ]:
            print(f"| {name} | {bytes_sent(cluster, work, times, pause):,.0f} bytes from each primary |")


def search_until(client: Client, end: threading.Event) -> None:
    while not end.is_set():
        client.ok("KEYS", "*nothing*")


def measure_share(percent: int) -> None:
    with Lab() as lab:
        cluster, end, waits = lab.cluster(1), threading.Event(), []
        node, proxy = cluster.primaries[0], lab.proxy(cluster, {"scan": {"node_share": percent}})
        node.admin.ok("DEBUG", "POPULATE", 300_000)
        searches = [threading.Thread(target=search_until, args=(proxy.client(), end)) for _ in range(16)]
        for search in searches:
            search.start()
        began, before = time.monotonic(), node.cpu_seconds()
        while (asked := time.monotonic()) < began + 4:
            node.admin("GET", "a")
            waits.append(time.monotonic() - asked)
            time.sleep(0.007)
        busy = (node.cpu_seconds() - before) / (time.monotonic() - began)
        end.set()
        for search in searches:
            search.join()
        figure = f"The node is {busy:.0%} busy; a GET there takes {1000 * statistics.median(waits):.1f} ms"
        print(f"| 16 sparse `KEYS` at once, `node_share = {percent}` | {figure} |", flush=True)


def measure_costs() -> None:
    print("| What | Cost |\n|---|---|")
    measure_traffic()
    for percent in (100, 50, 10):
        measure_share(percent)


def main() -> None:
    tables = {"repeats": measure_repeats, "costs": measure_costs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=tables)
    for name in parser.parse_args().tables:
        tables[name]()


if __name__ == "__main__":
    main()
