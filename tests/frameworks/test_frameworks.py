"""Frameworks finish real work, with the settings that docs/clients.md gives."""

import json
import sys
from pathlib import Path

import pytest

from harness import output_of

SPLIT = {"proxy": {"cross_slot_transactions": "split"}}
SQUARES = [n * n for n in range(20)]
CACHED = {"deleted": 200, "left": 20, "sum": 190}

# The program, the proxy's settings, the database that it uses if there is one, and what it must print.
FRAMEWORKS = {
    "django-redis": ([sys.executable, "django_cache.py"], SPLIT, 1, CACHED),
    "django-channels": ([sys.executable, "channels_layer.py"], {}, 0, SQUARES),
    "celery": ([sys.executable, "celery_jobs.py"], SPLIT, 1, SQUARES),
    "rq": ([sys.executable, "rq_jobs.py"], SPLIT, 0, SQUARES),
    "sidekiq": (["ruby", "sidekiq_jobs.rb"], SPLIT, 0, SQUARES),
    "laravel-cache": (["php", "laravel_cache.php"], SPLIT, 1, CACHED),
    "laravel-queue": (["php", "laravel_jobs.php"], {}, 0, SQUARES),
    "bullmq": (["node", "bullmq_jobs.js"], {}, 0, SQUARES),
}


@pytest.mark.parametrize("target", ["standalone", "proxy"])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_framework_finishes_its_work(framework, target, lab, cluster):
    program, settings, database, expected = FRAMEWORKS[framework]
    if target == "standalone":
        server = lab.node()
        nodes = [server]
    else:
        if database and cluster.primaries[0].admin.ok("CONFIG", "GET", "cluster-databases"):
            cluster = lab.cluster(options={"cluster-databases": 16, "cluster-node-timeout": 60_000})
        else:
            database = 0
        server, nodes = lab.proxy(cluster, settings), cluster.primaries

    assert json.loads(output_of(*program, server.port, database, cwd=Path(__file__).parent)) == expected
    assert any("db1" in node.admin.info("keyspace") for node in nodes) == (database == 1)
