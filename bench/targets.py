"""Targets and their verdicts."""

from dataclasses import dataclass

from contenders import RESPAN, TWIN
from metrics import HIGHER_IS_BETTER, Samples, median, ratio


@dataclass(frozen=True)
class Verdict:
    metric: str
    against: str
    limit: float
    reached: float | None
    noise: float | None  # The same ratio between two processes of respan.
    verdict: str


@dataclass(frozen=True)
class Target:
    """A bound on the ratio of `subject` to the best of `rivals`, or without rivals on its own value."""

    metric: str
    limit: float
    rivals: tuple[str, ...] = ()
    subject: str = RESPAN

    def judge(self, samples: Samples) -> Verdict:
        sign = -1 if self.metric in HIGHER_IS_BETTER else 1
        values = {rival: ratio(samples, self.subject, rival, self.metric) for rival in self.rivals}
        values = values or {"": median(samples, self.subject, self.metric)}
        measured = {rival: value for rival, value in values.items() if value is not None}
        if not measured:
            return Verdict(self.metric, " or ".join(self.rivals), self.limit, None, None, "not measured")

        against = max(measured, key=lambda rival: sign * measured[rival])
        excess = sign * (measured[against] / self.limit - 1)
        noise = ratio(samples, self.subject, TWIN, self.metric)
        verdict = "holds" if excess <= 0 else "misses"
        if noise and abs(excess) < abs(noise - 1):
            verdict += ", within the noise"
        if absent := values.keys() - measured.keys():
            verdict += f", without {' and '.join(sorted(absent))}"
        return Verdict(self.metric, against, self.limit, measured[against], noise, verdict)
