"""Sends random pipelines to respan and to one plain server, and stops at the first reply that differs.

A seed fixes all that the clients of a round send, though not how it interleaves. Each round takes the
next seed. RESPAN and REDIS_SERVER name the binaries.
"""

import argparse
import itertools
import random
import sys
import time
from collections import Counter

from harness import Lab

from .setups import SETUPS
from .stage import Stage, start_servers
from .trial import report, try_seed


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m differential", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="by default a new one")
    parser.add_argument("--seconds", type=float, default=60, help="how long, over all setups (60)")
    parser.add_argument("--rounds", type=int, help="at most so many for each setup")
    parser.add_argument("--setup", choices=SETUPS, action="append", help="by default each in turn")
    parser.add_argument("--shrink", type=float, default=20, help="seconds for shortening a failure (20)")
    return parser.parse_args()


def run(lab: Lab, options: argparse.Namespace) -> None:
    cluster, server = start_servers(lab)
    names, seeds = options.setup or list(SETUPS), itertools.count(options.seed)
    for name in names:
        counts, deadline = Counter[str](), time.monotonic() + options.seconds / len(names)
        with Lab() as own_lab:
            stage = Stage(own_lab, cluster, server, SETUPS[name])
            while time.monotonic() < deadline and counts["rounds"] != options.rounds:
                if failure := try_seed(stage, seed := next(seeds), counts, options.shrink):
                    sys.exit(report(name, seed, failure))
                counts["rounds"] += 1
            stage.await_rest()
        lines = (f"{count:12,}  {what}" for what, count in sorted(counts.items()))
        print(f"{name}:", *lines, sep="\n", flush=True)


if __name__ == "__main__":
    arguments = parse_arguments()
    print(f"Seed {arguments.seed}", flush=True)
    with Lab() as laboratory:
        run(laboratory, arguments)
    print("Every reply matched")
