"""Frameworks finish real work, with the settings that docs/clients.md gives."""

import json
import sys
from pathlib import Path

import pytest

from harness import output_of

SPLIT = {"proxy": {"cross_slot_transactions": "split"}}
SQUARES = [n * n for n in range(20)]

# The program, the proxy's settings, and what the program must print.
FRAMEWORKS = {
    "django-redis": ([sys.executable, "django_cache.py"], SPLIT, {"deleted": 200, "left": 20, "sum": 190}),
    "celery": ([sys.executable, "celery_jobs.py"], SPLIT, SQUARES),
    "rq": ([sys.executable, "rq_jobs.py"], SPLIT, SQUARES),
    "sidekiq": (["ruby", "sidekiq_jobs.rb"], SPLIT, SQUARES),
    "bullmq": (["node", "bullmq_jobs.js"], {}, SQUARES),
}


@pytest.mark.parametrize("target", ["standalone", "proxy"])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_framework_finishes_its_work(framework, target, lab, cluster):
    program, settings, expected = FRAMEWORKS[framework]
    server = lab.proxy(cluster, settings) if target == "proxy" else lab.node()
    assert json.loads(output_of(*program, server.port, cwd=Path(__file__).parent)) == expected
