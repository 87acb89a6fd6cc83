"""Runs a workload in many short rounds, with the contenders in rotating order."""

from contenders import Contenders, Endpoint
from harness import Lab
from loads import Sample
from metrics import Samples
from workloads import Entry


class Runner:
    def __init__(self, entry: Entry, endpoint: Endpoint) -> None:
        self.entry, self.endpoint = entry, endpoint
        self.rate = 0.0

    def warm_up(self) -> None:
        """Also finds the rate, which tells how many requests fill a sample."""
        self.entry.load.fill(self.endpoint)
        for seconds in (0.01, 0.05, 0.1):
            self.sample(seconds)

    def sample(self, seconds: float) -> Sample:
        process = self.endpoint.process
        before = process.thread_cpu_seconds() if process else []
        sample = self.entry.load.run(self.endpoint, seconds, self.rate)
        self.rate = sample.get("throughput", 0)
        if process:
            used = sorted(now - then for now, then in zip(process.thread_cpu_seconds(), before))
            sample["memory"] = process.memory_mib("VmHWM")
            if "requests" in sample:
                sample["cpu"] = 1e6 * sum(used) / sample["requests"]
            if (workers := self.entry.setup.workers) > 1:
                sample["balance"] = used[-workers] / sum(used[-workers:])
        return sample


def measure(contenders: Contenders, entries: list[Entry], rounds: int, seconds: float) -> Samples:
    samples: Samples = {entry.label: [] for entry in entries}
    refill = len({(entry.load.keys, entry.load.size) for entry in entries}) > 1
    warms_up = all(entry.load.needs_warm_up for entry in entries)
    with Lab() as lab:
        runners = [Runner(entry, contenders.start(lab, entry.contender, entry.setup)) for entry in entries]
        for runner in runners if warms_up else []:
            runner.warm_up()
        for _ in range(rounds):
            for runner in runners:
                if refill or not warms_up:
                    runner.entry.load.fill(runner.endpoint)
                samples[runner.entry.label].append(runner.sample(seconds))
            runners.append(runners.pop(0))
    return samples
