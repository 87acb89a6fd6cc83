"""Random pipelines get the replies that one server gives. `python3 -m differential` plays other seeds."""

from collections import Counter

import pytest

from differential.setups import SETUPS
from differential.stage import Stage, start_servers
from differential.trial import report, try_seed
from harness import Lab

ROUNDS = 25


@pytest.fixture(scope="module")
def servers():
    with Lab() as lab:
        yield start_servers(lab)


@pytest.mark.parametrize("name", SETUPS)
def test_random_pipelines_are_answered_as_by_one_server(lab, servers, name):
    stage, counts = Stage(lab, *servers, SETUPS[name]), Counter()
    first = 1000 * list(SETUPS).index(name)
    for seed in range(first, first + ROUNDS):
        if failure := try_seed(stage, seed, counts):
            pytest.fail(report(name, seed, failure), pytrace=False)
    stage.await_rest()
    assert counts["replies compared"] > 200 * ROUNDS, "too many conversations were cut short"
    assert any(what.startswith("limit") for what in counts) == bool(stage.setup.limits)
