"""The benchmark's verdicts follow from its samples."""

import pytest

from targets import Target

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]


def judge(target, **rounds):
    samples = {label.replace("_", " "): [{target.metric: v} for v in rounds[label]] for label in rounds}
    verdict = target.judge(samples)
    return verdict.against, verdict.reached, verdict.verdict


def test_rounds_are_paired_and_the_best_rival_counts():
    rounds = {"respan": [1, 8, 4], "slow": [4, 32, 16], "fast": [2, 16, 3]}
    assert judge(Target("cpu", 0.75, ("slow", "fast")), **rounds) == ("fast", 0.5, "holds")
    assert judge(Target("cpu", 0.4, ("slow", "fast")), **rounds) == ("fast", 0.5, "misses")


def test_throughput_must_reach_its_limit():
    assert judge(Target("throughput", 1, ("a", "b")), respan=[8], a=[4], b=[10]) == ("b", 0.8, "misses")


def test_a_margin_below_the_self_comparison_is_called_noise():
    verdict = judge(Target("p99", 1, ("peer",)), respan=[102], respan_again=[97], peer=[100])
    assert verdict == ("peer", 1.02, "misses, within the noise")


def test_an_absent_rival_is_never_a_plain_pass():
    assert judge(Target("cpu", 1, ("a",)), respan=[1]) == ("a", None, "not measured")
    assert judge(Target("cpu", 1, ("a", "b")), respan=[1], b=[2]) == ("b", 0.5, "holds, without a")
