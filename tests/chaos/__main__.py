"""Runs clients through the proxy while nodes fail, and stops at the first broken promise.

The seed fixes the faults and each client's requests, though not how they interleave.
"""

import argparse
import itertools
import random
import sys
import threading
import time
from collections import Counter

from harness import Lab, Proxy

from . import users
from .actor import Actor
from .clients import CONSTANTS, Scanner, Writer
from .faults import Faults
from .queues import QueueUser
from .scripts import Scripter
from .subscribers import Subscriber

# Each role's class, how many play it, and the count that shows that they got work done.
ROLES: dict[str, tuple[type[Actor], int, str]] = {
    "write": (Writer, 12, "writes acknowledged"),
    "scan": (Scanner, 1, "full scans"),
    "auth": (users.Signer, 4, "wrong passwords refused"),
    "script": (Scripter, 2, "script errors"),
    "queue": (QueueUser, 4, "elements delivered"),
    "subscribe": (Subscriber, 4, "messages heard"),
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make chaos ARGS=", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="how long (60)")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="by default a new one")
    parser.add_argument("--clients", type=int, default=ROLES["write"][1], help="how many write (%(default)s)")
    parser.add_argument("--roles", default=",".join(ROLES), help="some of %(default)s (all)")
    parser.add_argument("--faults", help="some of reshard,failover,pause,cut,crash,hang (all)")
    return parser.parse_args()


def hire(proxy: Proxy, faults: Faults, finished: threading.Event, options: argparse.Namespace) -> list[Actor]:
    """Half of each role's clients use RESP3."""
    actors = []
    for role in options.roles.split(","):
        kind, count, _ = ROLES[role]
        for index in range(options.clients if kind is Writer else count):
            actors.append(kind(proxy, 2 + index % 2, faults, finished))
    return actors


def inflict(faults: Faults, kinds: list[str], seconds: float, finished: threading.Event) -> Counter[str]:
    """Takes the kinds in shuffled rounds, so that even a short run meets them all."""
    start, counts = time.monotonic(), Counter[str]()
    rounds = (faults.chance.sample(kinds, len(kinds)) for _ in itertools.count())
    for kind in itertools.chain.from_iterable(rounds):
        # Nodes refuse a shard a second vote too soon after the first.
        if finished.wait(faults.chance.uniform(2, 3)) or time.monotonic() - start > seconds:
            break
        primary = faults.chance.choice(faults.cluster.primaries)
        print(f"{time.monotonic() - start:6.1f} s  {kind} {primary.address}", flush=True)
        faults.kinds[kind](primary)
        counts[f"faults: {kind}"] += 1
    return counts


def run(lab: Lab, options: argparse.Namespace) -> None:
    cluster = lab.cluster(3, replicas=True, options=users.DIRECTIVES)
    faults, finished = Faults(cluster, random.Random(options.seed)), threading.Event()
    kinds = options.faults.split(",") if options.faults else list(faults.kinds)
    assert set(kinds) <= faults.kinds.keys(), f"the faults are {','.join(faults.kinds)}"
    assert set(options.roles.split(",")) <= ROLES.keys(), f"the roles are {','.join(ROLES)}"
    cluster.run(("SET", *pair) for pair in (CONSTANTS | users.SECRETS).items())
    # About as long as an election, so that some requests wait one out and others do not.
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "4s"}})
    actors = hire(proxy, faults, finished, options)
    for actor in actors:
        actor.start()
    finished.wait(1)
    memory_at_start = proxy.memory_mib()

    counts = inflict(faults, kinds, options.seconds, finished)
    finished.set()
    for actor in actors:
        actor.join()
        counts += actor.counts

    proxy.check()
    print("", *(f"{count:12,}  {name}" for name, count in sorted(counts.items())), sep="\n")
    print(f"\nResident memory: {memory_at_start:.1f} MiB at the start, {proxy.memory_mib():.1f} at the end")
    failures = [f"{type(actor).__name__}: {actor.failure!r}" for actor in actors if actor.failure]
    assert not failures, "\n".join([*failures[:5], "The end of the proxy's log:", proxy.log()[-3000:]])
    idle = [role for role in options.roles.split(",") if not counts[ROLES[role][2]]]
    assert not idle, f"these clients got no work done: {idle}"


if __name__ == "__main__":
    arguments = parse_arguments()
    print(f"Seed {arguments.seed}")
    try:
        with Lab() as laboratory:
            run(laboratory, arguments)
    except AssertionError as failure:
        sys.exit(f"FAILED with seed {arguments.seed}: {failure}")
    print("Every promise held")
