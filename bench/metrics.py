"""What is measured, and how two contenders are compared."""

import statistics

from loads import Sample

# In the order of the tables' columns.
METRICS = {
    "cpu": "CPU per request, µs",
    "throughput": "requests per second",
    "p50": "p50, µs",
    "p99": "p99, µs",
    "scan": "one full scan, ms",
    "report": "one report, s",
    "report memory": "the tool's peak memory, MiB",
    "idle": "idle CPU, ms per second",
    "balance": "quieter worker's share of CPU",
    "memory": "resident memory, MiB",
}
HIGHER_IS_BETTER = {"throughput", "balance"}

# One sample for each round, by the label of the entry.
Samples = dict[str, list[Sample]]


def median(samples: Samples, label: str, metric: str) -> float | None:
    values = [sample[metric] for sample in samples.get(label, []) if metric in sample]
    return statistics.median(values) if values else None


def ratio(samples: Samples, label: str, other: str, metric: str) -> float | None:
    """The median over the rounds of `label` / `other`. Pairing cancels the machine's slow drift."""
    pairs = zip(samples.get(label, []), samples.get(other, []))
    ratios = [a[metric] / b[metric] for a, b in pairs if metric in a and b.get(metric)]
    return statistics.median(ratios) if ratios else None
