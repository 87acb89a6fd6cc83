"""redis-cli and redis-benchmark, without their cluster options."""

import csv
import re

import pytest

from harness import encode, output_of
from harness.samples import sample_commands

SAMPLES = list(sample_commands(500))


@pytest.fixture
def cli(server):
    server.client().pipeline([*SAMPLES, ("SET", "session:7", "x" * 50_000)])
    return lambda *arguments, **options: output_of("redis-cli", "-p", server.port, *arguments, **options)


def test_scan_lists_every_key_once(cli):
    assert sorted(cli("--scan").split()) == sorted(command[1].decode() for command in SAMPLES)


def test_scan_lists_the_keys_of_a_tag(cli):
    expected = [f"{{user:7}}:{name}" for name in ("events", "friends", "inbox", "profile", "scores")]
    assert sorted(cli("--scan", "--pattern", "{user:7}*").split()) == expected


@pytest.mark.parametrize("option", ["--bigkeys", "--memkeys"])
def test_the_biggest_key_is_found(cli, option):
    report = cli(option)
    assert "Sampled 500 keys" in report
    assert int(re.search(r"Biggest string found '\"session:7\"' has (\d+) bytes", report)[1]) >= 50_000


def test_pipe_loads_in_bulk(cli):
    requests = b"".join(encode(("SET", f"bulk:{n}", n)) for n in range(20_000))
    assert "errors: 0, replies: 20000" in cli("--pipe", input=requests)
    assert cli("DBSIZE") == "20500\n"


@pytest.mark.threads
@pytest.mark.parametrize("options", [[], ["-r", 1000, "-P", 10]], ids=["default", "random-pipelined"])
def test_the_benchmark_finishes_all_its_tests(server, options):
    report = output_of("redis-benchmark", "-p", server.port, "-n", 500, "--csv", *options)
    tests = {row["test"].split()[0] for row in csv.DictReader(report.splitlines())}
    assert tests >= {"PING_INLINE", "SET", "GET", "LPOP", "SPOP", "ZPOPMIN", "LRANGE_600", "MSET"}
