"""Results as Markdown."""

from collections.abc import Iterable, Sequence

from metrics import HIGHER_IS_BETTER, METRICS, Samples, median, ratio
from targets import Verdict
from workloads import Workload

LEGEND = "Medians of the rounds. In brackets: the first row over this one, as the median of paired ratios.\n"


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def measurements(workload: Workload, samples: Samples) -> str:
    first = next(iter(samples))
    metrics = [metric for metric in METRICS if metric in samples[first][0]]

    def cell(label: str, metric: str) -> str:
        share = ratio(samples, first, label, metric) if label != first else None
        return number(median(samples, label, metric)) + (f" ({share:.2f})" if share else "")

    rows = [[label, *(cell(label, metric) for metric in metrics)] for label in samples]
    header = ["", *(METRICS[metric] for metric in metrics)]
    return f"### {workload.title} (`{workload.name}`)\n\n" + _table(header, rows)


def verdicts(judged: Iterable[tuple[Workload, Verdict]]) -> str:
    rows = [
        [
            workload.title,
            METRICS[verdict.metric].split(",")[0] if verdict.against else METRICS[verdict.metric],
            verdict.against,
            f"{'≥' if verdict.metric in HIGHER_IS_BETTER else '≤'} {verdict.limit:g}",
            number(verdict.reached),
            number(verdict.noise),
            verdict.verdict,
        ]
        for workload, verdict in judged
    ]
    header = ["Workload", "Measure", "As a ratio to", "Target", "Reached", "Against itself", "Verdict"]
    return "### Targets\n\n" + _table(header, rows)
