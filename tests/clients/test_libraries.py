"""Client libraries in their single-server mode, with default settings.

Each program beside this file does the same work in its library's own idiom, and prints what it saw.
"""

import json
import sys
from pathlib import Path

import pytest

from harness import output_of

HERE = Path(__file__).parent

PROGRAMS = {
    "redis-py": [sys.executable, "redis_py.py"],
    "ruby-redis": ["ruby", "ruby_redis.rb"],
    "php-redis": ["php", "php_redis.php"],
    "redigo": ["env", "GO111MODULE=off", "GOPATH=/usr/share/gocode", "go", "run", "redigo.go"],
    "ioredis-5": ["node", "ioredis.js", "ioredis-5"],
    "ioredis-6": ["node", "ioredis.js", "ioredis-6"],
    "node-redis-5": ["node", "node_redis.js", "node-redis-5"],
    "node-redis-6": ["node", "node_redis.js", "node-redis-6"],
}


@pytest.mark.threads
@pytest.mark.parametrize("library", PROGRAMS)
def test_a_library_sees_one_server(library, server):
    if library.endswith("-6") and int(output_of("node", "-p", "parseInt(process.versions.node)")) < 20:
        pytest.skip("needs Node.js 20")

    assert json.loads(output_of(*PROGRAMS[library], server.port, cwd=HERE)) == {
        "commands": [2, ["2", "2", None], {"field": "value"}],
        "pipeline": list(range(100)),
        "transaction": [-5, 5],
        "script": 42,
        "message": "hello",
        "scan": sorted(f"item:{n}" for n in range(100)),
    }
